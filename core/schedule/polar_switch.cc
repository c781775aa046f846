#include "core/schedule/polar_switch.h"

namespace cans {
namespace {

// a·B[squared]² + b·B[addend] + c·I
Circuit::Operation Squaring(int squared, double a, double b, int addend, double c) {
  return {.left = squared, .right = squared, .a = a, .b = b, .addend = addend, .c = c};
}

}  // namespace

std::vector<Circuit> PolarSwitch() {
  return {Circuit{{Squaring(0, -1, 1.0372630529657008, 0, -0.0011080641835321228),
                   Squaring(1, -169.7011946136095, 50.90200678616221, 1, -0.0004999998950287138),
                   Squaring(2, -1, 4.259459173066772, 2, -2.9027674651455544),
                   Squaring(3, 1, 0.6326518033906352, 2, -3.1055845493128005),
                   Squaring(4, 1, -0.5157563645706955, 0, 0.5614111759107233)}},
          Circuit{{Squaring(0, 7.281110320128563, -7.974535412410232, 0, 0.041676558977155734),
                   Squaring(1, 1, 2.6715673993971243, 1, 1.495553622588639),
                   Squaring(2, 1, -1.103759381672208, 0, -0.3426296621352286),
                   Squaring(3, 1, -0.39530569914337854, 1, -1.172904844980118),
                   Squaring(4, 1, 2.6713299568702316, 3, 3.4991981111096626)}}};
}

}  // namespace cans
