#include "proxy/http2_fields.hpp"

namespace rlbpf {

nghttp2_nv field_of(Header header) {
  const auto bytes = [](std::string_view text) {
    return reinterpret_cast<std::uint8_t*>(const_cast<char*>(text.data()));
  };
  return {bytes(header.name), bytes(header.value), header.name.size(), header.value.size(),
          NGHTTP2_NV_FLAG_NONE};
}

std::vector<nghttp2_nv>& scratch_fields() {
  thread_local std::vector<nghttp2_nv> fields;
  fields.clear();
  return fields;
}

void FieldList::add(std::string_view name, std::string_view value) {
  text_.append(name).append(value);
  sizes_.emplace_back(name.size(), value.size());
}

std::span<const Header> FieldList::view() {
  headers_.clear();
  const char* at = text_.data();
  for (const auto& [name_size, value_size] : sizes_) {
    headers_.push_back({{at, name_size}, {at + name_size, value_size}});
    at += name_size + value_size;
  }
  return headers_;
}

void FieldList::clear() {
  empty_out(text_);
  empty_out(sizes_);
  empty_out(headers_);
}

}  // namespace rlbpf
