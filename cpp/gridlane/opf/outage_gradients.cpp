#include "gridlane/opf/outage_gradients.hpp"

#include <algorithm>
#include <cmath>

#include "gridlane/linalg/block_lu.hpp"
#include "gridlane/opf/branch_end.hpp"
#include "gridlane/powerflow/dc.hpp"

namespace gridlane::opf {
namespace {

constexpr double kOffSetPoint = 1e-7;  // a source this far from its set-point is at a reactive limit

void add_columns(Block& block, Complex by_angle, Complex by_magnitude) {
  block = {block.a + by_angle.real(), block.c + by_angle.imag(), block.b + by_magnitude.real(),
           block.d + by_magnitude.imag()};
}

// By each bus's injections (P, Q), and by its magnitude if that is held.
struct BusGradients {
  std::vector<Pair> by_power;
  std::vector<double> by_magnitude;
};

// The network after one outage, linearised at its solution. Taps, shifts and shunts count as fixed where they
// ended.
class AfterOutage {
 public:
  AfterOutage(const Model& intact, const Outage& outage, std::span<const Complex> solution,
              std::span<const double> settings, bool dc)
      : model_(intact, outage),
        grid_(*intact.grid),
        solution_(solution),
        settings_(settings),
        dc_(dc),
        full_(grid_.pattern) {
    assemble();
    BlockMatrix jacobian = full_;
    held_ = model_.held;
    for (int bus = 0; bus < model_.size(); ++bus) {
      if (model_.live(bus) && std::abs(std::abs(voltage(bus)) - model_.set_point[bus]) > kOffSetPoint)
        held_[bus] &= kAngleHeld;
      if (dc) held_[bus] |= kMagnitudeHeld;
      if (held_[bus] & kAngleHeld) jacobian.hold(bus, 0);
      if (held_[bus] & kMagnitudeHeld) jacobian.hold(bus, 1);
    }
    regular_ = lu_.factorize(jacobian);
  }

  [[nodiscard]] bool regular() const { return regular_; }

  // Returns S or |V|.
  Complex differentiate(const Watched& watched, BusGradients& result) const {
    const int near = grid_.pattern.position[watched.bus];
    std::vector<Pair> slope(model_.size(), Pair{});
    Complex value = 0;
    if (watched.branch < 0 && model_.live(near)) {
      value = std::abs(voltage(near));
      slope[near][1] = 1;
    } else if (watched.branch >= 0 && model_.branch_on[watched.branch]) {
      const Branch branch = branch_with(grid_, static_cast<int>(watched.branch), settings_);
      BranchEnd end = end_of(branch, near == branch.from);
      if (branch.rates_current && !dc_) end = end.per_magnitude(std::abs(voltage(near)));
      value = end.power;
      const Slope along =
          end.slope(watched.direction == 0.0 ? std::polar(1.0, std::arg(value)) : watched.direction);
      slope[near] += Pair{along.angle, along.near};
      slope[branch.from + branch.to - near] += Pair{-along.angle, along.far};
    }
    result = reduced(std::move(slope));
    if (model_.live(near)) share_slack(model_.island[near], result);
    return value;
  }

 private:
  [[nodiscard]] Complex voltage(int bus) const { return solution_[grid_.pattern.file_row[bus]]; }

  [[nodiscard]] BranchEnd end_of(const Branch& branch, bool at_from) const {
    const Complex from = voltage(branch.from), to = voltage(branch.to);
    if (dc_) {
      const double angle = std::arg(from * std::conj(to) * std::polar(1.0, -branch.shift));
      return BranchEnd::linear(dc_susceptance(branch), at_from ? angle : -angle);
    }
    const BranchFlow flow = branch_flow(branch, from, to);
    const double v = std::sqrt(squared(from)), w = std::sqrt(squared(to));
    return at_from ? BranchEnd::at(flow.from, branch.ff, branch.ft, from, to, v, 1 / v, 1 / w)
                   : BranchEnd::at(flow.to, branch.tt, branch.tf, to, from, w, 1 / w, 1 / v);
  }

  // dS/dx at every bus, held or not.
  void assemble() {
    for (int k = 0; k < std::ssize(grid_.branches); ++k) {
      if (!model_.branch_on[k]) continue;
      const Branch branch = branch_with(grid_, k, settings_);
      for (const bool at_from : {true, false}) {
        const BranchEnd end = end_of(branch, at_from);
        Block& own = full_.diagonal[at_from ? branch.from : branch.to];
        const int entry = at_from ? branch.from_entry : branch.to_entry;
        add_columns(own, end.by_angle, end.by_near);
        add_columns(entry < 0 ? own : full_.off_diagonal[entry], -end.by_angle, end.by_far);
      }
    }
    for (int bus = 0; bus < model_.size() && !dc_; ++bus) {
      if (!model_.live(bus)) continue;
      const BusLoad load = split_load(grid_, bus, grid_.buses[bus].load);
      add_columns(full_.diagonal[bus], 0, load.slope(std::abs(voltage(bus))));
    }
  }

  // From dF/dx, with the references taking up every change of P.
  [[nodiscard]] BusGradients reduced(std::vector<Pair> slope) const {
    BusGradients result{std::move(slope), std::vector<double>(model_.size(), 0)};
    std::vector<Pair>& adjoint = result.by_power;
    lu_.solve_transposed(adjoint);
    // The row of a held unknown says that it equals its set-point, so its multiplier is the gradient by that.
    for (int bus = 0; bus < model_.size(); ++bus) {
      if (held_[bus] & kAngleHeld) adjoint[bus][0] = 0;
      if (!(held_[bus] & kMagnitudeHeld)) continue;
      result.by_magnitude[bus] = adjoint[bus][1];
      adjoint[bus][1] = 0;
    }
    return result;
  }

  // Generators with slack weights w move by w k, where k leaves the reference's own output R as it was:
  // dF = dF_0 - (dF_0 . w) / (dR . w) dR.
  void share_slack(int island, BusGradients& gradients) const {
    const auto along_weights = [&](const BusGradients& of) {
      double sum = 0;
      for (std::size_t g = 0; g < grid_.generators.size(); ++g) {
        const Generator& unit = grid_.generators[g];
        if (model_.generator_on[g] && model_.island[unit.bus] == island)
          sum += unit.slack_weight * of.by_power[unit.bus][0];
      }
      return sum;
    };
    const auto is_shared = [&](const Generator& unit) {
      return unit.slack_weight > 0 && model_.generator_on[&unit - grid_.generators.data()] &&
             model_.island[unit.bus] == island;
    };
    if (std::ranges::none_of(grid_.generators, is_shared)) return;

    const int reference =
        *std::ranges::find(model_.references, island, [&](int bus) { return model_.island[bus]; });
    const SparseRows& neighbours = grid_.pattern.neighbours;
    std::vector<Pair> slope(model_.size(), Pair{});
    slope[reference] = Pair{full_.diagonal[reference].a, full_.diagonal[reference].b};
    for (int k = neighbours.start[reference]; k < neighbours.start[reference + 1]; ++k)
      slope[neighbours.column[k]] = Pair{full_.off_diagonal[k].a, full_.off_diagonal[k].b};
    BusGradients of_reference = reduced(std::move(slope));
    of_reference.by_power[reference][0] = -1;
    const double factor = along_weights(gradients) / along_weights(of_reference);
    for (int bus = 0; bus < model_.size(); ++bus) {
      gradients.by_power[bus] -= factor * of_reference.by_power[bus];
      gradients.by_magnitude[bus] -= factor * of_reference.by_magnitude[bus];
    }
  }

  const Model model_;
  const Grid& grid_;
  std::span<const Complex> solution_;
  std::span<const double> settings_;
  bool dc_, regular_;
  BlockMatrix full_;
  std::vector<Held> held_;
  BlockLU lu_;
};

}  // namespace

void outage_gradients(const Model& intact, const OutageQuery& query, const Execution& execution,
                      std::span<Complex> powers, std::span<double> gradients) {
  const Grid& grid = *intact.grid;
  const std::size_t width = query.buses.size();
  const std::size_t devices = query.settings.empty() ? 0 : grid.devices.size();
  std::ranges::fill(powers, kNaN);
  std::ranges::fill(gradients, kNaN);
  parallel_for(query.outages.size(), 1, execution, [&](std::size_t row, std::size_t, int) {
    const auto mine =
        std::ranges::equal_range(query.watched, static_cast<std::int64_t>(row), {}, &Watched::outage);
    if (mine.empty()) return;
    Outage outage;
    query.outages.read(row, intact, outage);
    const AfterOutage after(intact, outage, query.voltages.subspan(row * grid.bus_count, grid.bus_count),
                            query.settings.subspan(row * devices, devices), query.dc);
    if (!after.regular()) return;
    BusGradients found;
    for (const Watched& watched : mine) {
      const std::size_t index = &watched - query.watched.data();
      powers[index] = after.differentiate(watched, found);
      double* const out = gradients.data() + 3 * width * index;
      for (std::size_t k = 0; k < width; ++k) {
        const int bus = grid.pattern.position[query.buses[k]];
        out[k] = found.by_power[bus][0];
        out[width + k] = found.by_power[bus][1];
        out[2 * width + k] = found.by_magnitude[bus];
      }
      checkpoint();
    }
  });
}

}  // namespace gridlane::opf
