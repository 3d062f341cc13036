#include "kernel/cookie_stage.hpp"
namespace rlbpf {
struct CookieStage::State {};
CookieStage::CookieStage() = default;
CookieStage::~CookieStage() = default;
bool CookieStage::is_wanted_by(const Policy&) { return false; }
void CookieStage::follow(const Program&, const std::vector<Target>&) {}
CookieStatus CookieStage::status(const std::string&) const { return {}; }
CookieTotals CookieStage::totals() const { return {}; }
}
