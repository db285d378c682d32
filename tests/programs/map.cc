// A C++ container of small nodes.
#include <map>
#include <string>

#include "cases.h"

CASE(a_map_stays_in_the_budget) {
  std::map<size_t, std::string> map;
  for (size_t i = 0; i < 1000000; i++) map[i] = std::string(40, 'a' + i % 26);
  size_t expected = 0;
  for (auto &[key, value] : map) CHECK(key == expected++ && value == std::string(40, 'a' + key % 26));
  CHECK(expected == 1000000 && (!under_far() || status_kib("VmHWM:") < 48 * 1024));
}
