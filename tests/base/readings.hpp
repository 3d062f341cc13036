#pragma once

#include <gtest/gtest.h>

#include <initializer_list>
#include <string_view>
#include <utility>

// Tables for functions that turn text into an optional or a Result.
namespace rlbpf {

// A value that has to_string() is compared in that form.
template <typename Expected = std::string_view, typename Parse>
void expect_readings(Parse parse, std::initializer_list<std::pair<std::string_view, Expected>> cases) {
  for (const auto& [text, expected] : cases) {
    const auto value = parse(text);
    if (!value) {
      ADD_FAILURE() << "refused: " << text;
    } else if constexpr (requires { value->to_string(); }) {
      EXPECT_EQ(value->to_string(), expected) << text;
    } else {
      EXPECT_EQ(*value, expected) << text;
    }
  }
}

template <typename Parse>
void expect_refused(Parse parse, std::initializer_list<std::string_view> texts) {
  for (const std::string_view text : texts) EXPECT_FALSE(parse(text).has_value()) << text;
}

}  // namespace rlbpf
