#include "nginx/handling.hpp"

#include <set>

#include "nginx/answers.hpp"

namespace rlbpf::nginx {
namespace {

enum class Loss { none, minor, needed };

// The directives that bear on a proxied request, with what it costs to go without each.
const std::map<std::string_view, Loss>& losses_by_name() {
  static const std::map<std::string_view, Loss> kLosses{{"add_header", Loss::needed},
                                                        {"add_trailer", Loss::needed},
                                                        {"body_filter_by_lua_block", Loss::needed},
                                                        {"body_filter_by_lua_file", Loss::needed},
                                                        {"expires", Loss::needed},
                                                        {"header_filter_by_lua_block", Loss::needed},
                                                        {"header_filter_by_lua_file", Loss::needed},
                                                        {"js_body_filter", Loss::needed},
                                                        {"js_header_filter", Loss::needed},
                                                        {"mirror", Loss::needed},
                                                        {"more_clear_headers", Loss::needed},
                                                        {"more_set_headers", Loss::needed},
                                                        {"proxy_bind", Loss::needed},
                                                        {"proxy_cache", Loss::needed},
                                                        {"proxy_cookie_domain", Loss::needed},
                                                        {"proxy_cookie_flags", Loss::needed},
                                                        {"proxy_cookie_path", Loss::needed},
                                                        {"proxy_hide_header", Loss::needed},
                                                        {"proxy_intercept_errors", Loss::needed},
                                                        {"proxy_method", Loss::needed},
                                                        {"proxy_redirect", Loss::needed},
                                                        {"proxy_set_body", Loss::needed},
                                                        {"proxy_set_header", Loss::needed},
                                                        {"proxy_ssl_certificate", Loss::needed},
                                                        {"proxy_ssl_name", Loss::needed},
                                                        {"proxy_ssl_trusted_certificate", Loss::needed},
                                                        {"ssi", Loss::needed},
                                                        {"sub_filter", Loss::needed},
                                                        {"brotli", Loss::minor},
                                                        {"client_max_body_size", Loss::minor},
                                                        {"gzip", Loss::minor},
                                                        {"proxy_connect_timeout", Loss::minor},
                                                        {"proxy_next_upstream", Loss::minor},
                                                        {"proxy_read_timeout", Loss::minor},
                                                        {"proxy_send_timeout", Loss::minor}};
  return kLosses;
}

bool is_clients_host(std::string_view value) {
  return value == "$host" || value == "$http_host" || value == "$host:$server_port";
}

bool sets_header(const Directive& directive, std::string_view name) {
  return directive.name == "proxy_set_header" && equals_ignoring_case(first_argument(directive), name);
}

// None for the headers that rlbpf sends by itself.
Loss loss_of_header(const Directive& directive) {
  const std::string_view value = directive.arguments.back();
  const auto sets = [&](std::string_view name) { return sets_header(directive, name); };
  const bool is_client = value == "$remote_addr" || value == "$proxy_add_x_forwarded_for";
  if (sets("Connection") || sets("Upgrade") || (sets("Proxy") && value.empty()) ||
      ((sets("Host") || sets("X-Forwarded-Host")) && is_clients_host(value)) ||
      (sets("X-Forwarded-For") && is_client) || (sets("X-Forwarded-Proto") && value == "$scheme"))
    return Loss::none;
  return sets("X-Real-IP") && is_client ? Loss::minor : Loss::needed;
}

Loss loss_of(const Directive& directive, Loss usual) {
  const std::string_view first = first_argument(directive);
  if (directive.arguments.empty() || first == "off") return Loss::none;
  if (directive.name == "proxy_redirect" && first == "default") return Loss::none;
  return directive.name == "proxy_set_header" ? loss_of_header(directive) : usual;
}

}  // namespace

void Handling::enter(const std::vector<Directive>& block) {
  std::set<std::string_view> replaced;
  for (const Directive& directive : block) {
    if (directive.name == "default_type") {
      const std::string_view type = first_argument(directive);
      content_type_ = type == "text/plain" || type == "application/octet-stream" ? nullptr : &directive;
    }
    if (directive.name == "error_page") {
      if (replaced.insert(directive.name).second) statuses_with_page_.reset();
      error_page_ = &directive;
      for (const std::string& word : directive.arguments) {
        const auto status = parse_number<std::size_t>(word);
        if (status && *status < statuses_with_page_.size()) statuses_with_page_.set(*status);
      }
    }
    const auto known = losses_by_name().find(directive.name);
    if (known == losses_by_name().end()) continue;
    const auto& [name, usual] = *known;
    if (replaced.insert(name).second) {
      needed_.erase(name);
      minor_.erase(name);
      if (name == "proxy_set_header") passes_clients_host_ = false;
    }
    if (sets_header(directive, "Host")) passes_clients_host_ = is_clients_host(directive.arguments.back());
    if (const Loss loss = loss_of(directive, usual); loss != Loss::none)
      (loss == Loss::needed ? needed_ : minor_).try_emplace(name, &directive);
  }
}

const Directive* Handling::find_needed(std::string_view name) const {
  const auto found = needed_.find(name);
  return found == needed_.end() ? nullptr : found->second;
}

const Directive* Handling::needed_by_proxy_pass() const {
  return needed_.empty() ? nullptr : needed_.begin()->second;
}

const Directive* Handling::needed_by_return(const Directive& answer) const {
  const int status = status_of_return(answer);
  const bool has_body = !is_redirect(status) && answer.arguments.size() > 1;
  if (!has_body && status >= 0 && status < 600 && statuses_with_page_.test(static_cast<std::size_t>(status)))
    return error_page_;
  if (has_body && content_type_ != nullptr) return content_type_;
  // A redirect works without its headers, and one from http to https is best answered where TLS ends.
  if (is_redirect(status)) return nullptr;
  const Directive* header = find_needed("add_header");
  return header != nullptr ? header : find_needed("more_set_headers");
}

void Handling::note_lost_by_proxy_pass(Notes& notes) const {
  for (const auto& [name, directive] : minor_) {
    notes.add(*directive,
              name == "proxy_set_header"
                  ? "routes with an upstream send no X-Real-IP: the backend must read X-Forwarded-For"
                  : fmt::format("'{}' does not apply to routes with an upstream", name));
  }
}

void Handling::note_lost_by_return(Notes& notes) const {
  for (const std::string_view name : {"add_header", "more_set_headers"}) {
    if (const Directive* header = find_needed(name))
      notes.add(*header, fmt::format("'{}' does not apply to the redirects that rlbpf answers", name));
  }
}

}  // namespace rlbpf::nginx
