#include "control/messages.hpp"

#include <nlohmann/json.hpp>

#include "base/encoding.hpp"
#include "base/text.hpp"

namespace rlbpf {
namespace {

using google::protobuf::FieldDescriptor;
using google::protobuf::Message;
using Json = nlohmann::ordered_json;

Json json_of(const Message& message);

// `index` is -1 for a field that does not repeat.
Json json_of(const Message& message, const FieldDescriptor* field, int index) {
  const auto& reflection = *message.GetReflection();
#define RLBPF_GET(type) \
  (index < 0 ? reflection.Get##type(message, field) : reflection.GetRepeated##type(message, field, index))
  switch (field->cpp_type()) {
    case FieldDescriptor::CPPTYPE_BOOL: return RLBPF_GET(Bool);
    case FieldDescriptor::CPPTYPE_UINT32: return RLBPF_GET(UInt32);
    case FieldDescriptor::CPPTYPE_UINT64: return RLBPF_GET(UInt64);
    case FieldDescriptor::CPPTYPE_DOUBLE: return RLBPF_GET(Double);
    case FieldDescriptor::CPPTYPE_STRING: return RLBPF_GET(String);
    default: return json_of(RLBPF_GET(Message));
  }
}

Json json_of(const Message& message) {
  Json object = Json::object();
  for (int i = 0; i < message.GetDescriptor()->field_count(); ++i) {
    const FieldDescriptor* field = message.GetDescriptor()->field(i);
    Json& value = object[field->name()];
    if (field->is_repeated()) {
      value = Json::array();
      for (int index = 0; index < message.GetReflection()->FieldSize(message, field); ++index)
        value.push_back(json_of(message, field, index));
    } else if (!field->has_presence() || message.GetReflection()->HasField(message, field)) {
      value = json_of(message, field, -1);
    }
  }
  return object;
}

void set_file(v1::File& file, const std::string& name, const std::string& text) {
  file.set_name(as_utf8(name));
  file.set_text(text);
}

}  // namespace

std::string as_utf8(std::string_view text) {
  return is_utf8(text) ? std::string(text) : printable(text, text.size());
}

v1::PolicyBundle to_message(const Bundle& bundle) {
  v1::PolicyBundle message;
  message.set_source(as_utf8(bundle.source));
  for (const TextFile& document : bundle.documents)
    set_file(*message.add_documents(), document.name, document.text);
  for (const auto& [name, value] : bundle.variables) (*message.mutable_variables())[name] = value;
  for (const auto& [name, text] : bundle.files) set_file(*message.add_files(), name, text);
  return message;
}

Bundle from_message(const v1::PolicyBundle& message) {
  Bundle bundle{.source = message.source()};
  for (const v1::File& document : message.documents())
    bundle.documents.push_back({document.name(), document.text()});
  for (const auto& variable : message.variables()) bundle.variables[variable.first] = variable.second;
  for (const v1::File& file : message.files()) bundle.files[file.name()] = file.text();
  return bundle;
}

v1::Diagnostic to_message(const Diagnostic& diagnostic) {
  v1::Diagnostic message;
  message.set_severity(diagnostic.is_error ? "error" : "warning");
  message.set_file(as_utf8(diagnostic.file));
  message.set_line(diagnostic.line);
  message.set_column(diagnostic.column);
  message.set_field(as_utf8(diagnostic.field));
  message.set_message(as_utf8(diagnostic.message));
  return message;
}

Diagnostic from_message(const v1::Diagnostic& message) {
  return {message.severity() == "error",      message.file(),  static_cast<int>(message.line()),
          static_cast<int>(message.column()), message.field(), message.message()};
}

std::string to_json(const Message& message, bool on_one_line) {
  return json_of(message).dump(on_one_line ? -1 : 2, ' ', true, Json::error_handler_t::replace);
}

}  // namespace rlbpf
