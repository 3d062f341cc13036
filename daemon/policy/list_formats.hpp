#pragma once

#include <string_view>

#include "policy/list_builder.hpp"

// A reader for each format of address list. The tests take a file's first line that is no comment.
namespace rlbpf {

// Plain lists, and tables with or without a header.
void read_table_list(std::string_view text, ListBuilder& list);
// `text` starts on the list's current line.
void read_json_list(std::string_view text, ListBuilder& list);

bool is_nginx_list(std::string_view first_line);
void read_nginx_list(std::string_view text, ListBuilder& list);
bool is_ipset_list(std::string_view first_line);
void read_ipset_list(std::string_view text, ListBuilder& list);
bool is_tor_list(std::string_view first_line);
void read_tor_list(std::string_view text, ListBuilder& list);

}  // namespace rlbpf
