#include "gridlane/powerflow/device_gains.hpp"

#include <cmath>
#include <map>
#include <optional>

#include "gridlane/linalg/tree_paths.hpp"

namespace gridlane {
namespace {

constexpr double kLeastTapEffect = 0.02;    // p.u. of voltage per p.u. of ratio
constexpr double kLeastLoopShare = 1e-4;    // of what a flow would change between two stiff buses
constexpr double kLeastShuntEffect = 1e-6;  // p.u. of voltage per p.u. of susceptance

// Solves for a right-hand side at two buses, along the elimination tree's paths from the buses of interest.
class LocalResponse {
 public:
  LocalResponse(const Model& model, const Factors& factors)
      : model_(model), factors_(factors), x_(model.size()) {}

  // Of ln V at `from`, `to` and `watched`, to `power` into the first two with opposite signs.
  void solve(int from, int to, int watched, Complex power) {
    const Pattern& pattern = *factors_.pattern;
    for (const int bus : paths_.buses()) x_[bus] = Pair{};
    paths_.clear();
    for (const int bus : {from, to, watched}) paths_.add(pattern, bus);
    paths_.sort();
    inject(from, power);
    if (to >= 0) inject(to, -power);
    const SparseRows& upper = pattern.upper;
    for (const int i : paths_.buses()) {
      x_[i] = times(factors_.inverse_pivot[i], x_[i]);
      for (int k = upper.start[i]; k < upper.start[i + 1]; ++k)
        x_[upper.column[k]] -= times(factors_.lower[pattern.mirror[k]], x_[i]);
    }
    for (auto i = paths_.buses().rbegin(); i != paths_.buses().rend(); ++i) {
      for (int k = upper.start[*i]; k < upper.start[*i + 1]; ++k)
        x_[*i] -= times(factors_.upper[k], x_[upper.column[k]]);
    }
  }

  [[nodiscard]] Complex at(int bus) const { return {x_[bus][1], x_[bus][0]}; }

 private:
  void inject(int bus, Complex power) {
    x_[bus] +=
        Pair{model_.held[bus] & kAngleHeld ? 0 : power.real(), model_.source_at[bus] >= 0 ? 0 : power.imag()};
  }

  const Model& model_;
  const Factors& factors_;
  TreePaths paths_;
  std::vector<Pair> x_;
};

// A branch takes conj(y (u_from - ln t - u_to)), so a change of ln t acts as conj(y d ln t) into its from
// bus.
double branch_gain(const Model& model, const Device& device, LocalResponse* response) {
  const Branch& branch = model.grid->branches[device.row];
  const Complex change = device.kind == DeviceKind::kTap ? Complex(1 / branch.tap) : Complex(0, 1);
  const bool on_voltage = device.controlled == Controlled::kVoltage;
  const double stiff = on_voltage ? 1 : std::abs(branch.series);
  if (!response || (on_voltage && model.source_at[device.held_bus] >= 0)) return device.direction * stiff;
  response->solve(branch.from, branch.to, device.held_bus, std::conj(branch.series * change));
  const Complex flow =
      std::conj(branch.series * (response->at(branch.from) - change - response->at(branch.to)));
  const double gain = on_voltage                        ? response->at(device.held_bus).real()
                      : device.kind == DeviceKind::kTap ? flow.imag()
                                                        : flow.real();
  return std::abs(gain) > stiff * (on_voltage ? kLeastTapEffect : kLeastLoopShare) ? gain : 0;
}

// Where a generator hides the effect until it reaches a limit, the branches at the bus are taken to end at
// stiff ones.
double shunt_gain(const Model& model, const Device& device, LocalResponse* response) {
  if (response) response->solve(device.bus, -1, device.held_bus, {0, 1});
  const double gain = response ? response->at(device.held_bus).real() : 0;
  return gain > kLeastShuntEffect ? gain : 1 / std::abs(model.diagonal[device.held_bus]);
}

}  // namespace

std::vector<double> device_gains(const Model& model, const Factors* factors) {
  const std::vector<Device>& devices = model.grid->devices;
  std::optional<LocalResponse> response;
  if (factors) response.emplace(model, *factors);
  std::vector<double> gains(devices.size(), 0);
  std::map<std::pair<int, DeviceKind>, double> together;
  for (std::size_t k = 0; k < devices.size(); ++k) {
    if (!model.device_on[k]) continue;
    gains[k] = (devices[k].kind == DeviceKind::kShunt ? shunt_gain : branch_gain)(
        model, devices[k], response ? &*response : nullptr);
    together[{devices[k].held_bus, devices[k].kind}] += std::abs(gains[k]);
  }
  for (std::size_t k = 0; k < devices.size(); ++k) {
    if (gains[k] != 0 && devices[k].held_bus >= 0)
      gains[k] = std::copysign(together[{devices[k].held_bus, devices[k].kind}], gains[k]);
  }
  return gains;
}

}  // namespace gridlane
