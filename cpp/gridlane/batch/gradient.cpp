#include "gridlane/batch/gradient.hpp"

#include <algorithm>
#include <array>
#include <cmath>
#include <optional>

#include "gridlane/cases/case.hpp"
#include "gridlane/controls/reactive_limits.hpp"
#include "gridlane/lanes/adjoint.hpp"

namespace gridlane {
namespace {

// One solved row. Where its controls stand is read from its voltages, so a batch need keep nothing else.
class SolvedRow {
 public:
  SolvedRow(const Model& file, const Batch& batch, const SolveOptions& options, const Cuts* cuts)
      : file_(file), grid_(*file.grid), batch_(batch), options_(options), cuts_(cuts) {}

  // False if it has no solution.
  bool read(std::size_t row, const GradientRequest& request) {
    const auto voltages = request.voltages.subspan(row * grid_.bus_count, grid_.bus_count);
    if (std::ranges::all_of(voltages, [](Complex v) { return std::isnan(v.real()); })) return false;
    row_ = row;
    scenario_ = batch_.scenario(row);
    system.voltage = voltages.data();
    system.weights = {request.vm[row], request.va[row], request.p_from[row], request.loss[row]};
    system.terms.clear();
    system.slopes.clear();
    more_power_.clear();
    const std::size_t devices = request.settings.empty() ? 0 : grid_.devices.size();
    settings_ = request.settings.subspan(row * devices, devices);
    read_switching();
    add_moved_devices();
    std::ranges::sort(more_power_, {}, &std::pair<int, Complex>::first);
    add_dependent_loads();
    add_sources();
    share_slack();
    return true;
  }

  void write(const Multipliers& own, const Multipliers& per_reference, const GradientRows& output) const {
    const Model& model = *model_;
    const std::vector<double> at_reference = reference_multipliers(own, per_reference);
    const auto multipliers = [&](int place, int bus) {  // a node's are of the island of its bus
      if (sharing_.empty() || !model.live(bus)) return own[place];
      return own[place] + at_reference[model.island[bus]] * per_reference[place];
    };
    const auto by_power = [&, per_mw = 1 / grid_.base_mva](int bus) {
      Pair m = multipliers(bus, bus);
      if (system.held[bus] & kAngleHeld) m[0] = is_live(bus) ? at_reference[model.island[bus]] : 0;
      return per_mw * Pair{m[0], system.held[bus] & kMagnitudeHeld ? 0 : m[1]};
    };
    const std::size_t first_bus = row_ * grid_.bus_count;
    for (int row = 0; row < grid_.bus_count; ++row) {
      const int bus = grid_.pattern.position[row];
      const Pair m = by_power(bus);
      const Complex growth = load_growth(bus);
      output.load_p[first_bus + row] = 0 - m[0] * growth.real();
      output.load_q[first_bus + row] = 0 - m[1] * growth.imag();
    }
    const std::size_t first_unit = row_ * grid_.unit_count;
    for (int g = 0; g < grid_.unit_count; ++g) {
      const Generator& unit = grid_.generators[g];
      const Pair m = model.generator_on[g] ? by_power(unit.bus) : Pair{};
      output.gen_p[first_unit + g] = m[0];
      output.gen_q[first_unit + g] = model.has_fixed_q(unit) ? m[1] : 0;
      output.gen_vm[first_unit + g] = 0;
    }
    for (const SlackSharing& sharing : sharing_) {
      for (const SlackSharing::Unit& unit : sharing.units()) {
        const bool stays_beyond =
            unit.added == 0 && (unit.scheduled < unit.p_min || unit.scheduled > unit.p_max);
        if (sharing.slope(unit) == 0 && !stays_beyond)
          output.gen_p[first_unit + unit.generator] = 0;  // it ends at its limit, whatever its schedule
      }
    }
    for (const Source& source : model.sources) {
      const int node = source.group < 0 ? -1 : model.groups[source.group].node;
      const bool holds =
          node < 0 ? system.held[source.bus] & kMagnitudeHeld : !(system.held[node] & kAngleHeld);
      if (!holds || source.set_point_unit >= grid_.unit_count) continue;
      output.gen_vm[first_unit + source.set_point_unit] =
          (node < 0 ? multipliers(source.bus, source.bus)[1] : multipliers(node, source.held_bus)[0]) /
          std::sqrt(square(source.held_bus));
    }
  }

  RowSystem system{};

 private:
  [[nodiscard]] bool is_live(int bus) const {
    const int row = grid_.pattern.file_row[bus];
    return row < grid_.bus_count && !std::isnan(system.voltage[row].real());
  }
  [[nodiscard]] Complex voltage(int bus) const {
    return is_live(bus) ? system.voltage[grid_.pattern.file_row[bus]] : 0;
  }
  [[nodiscard]] double square(int bus) const { return squared(voltage(bus)); }

  [[nodiscard]] Complex load(int bus) const {
    return given_power(grid_, scenario_.load_p, scenario_.load_q, grid_.pattern.file_row[bus],
                       grid_.buses[bus].load);
  }
  [[nodiscard]] Complex schedule(int g) const {
    const Generator& unit = grid_.generators[g];
    if (g >= grid_.unit_count || !model_->generator_on[g]) return 0;
    const Complex power = given_power(grid_, scenario_.gen_p, scenario_.gen_q, g, unit.output);
    return {power.real(), model_->has_fixed_q(unit) ? power.imag() : 0};
  }

  // What a bus draws per unit of its load at 1 p.u.
  [[nodiscard]] Complex load_growth(int bus) const {
    if (grid_.load_shares.empty()) return {1, 1};
    const auto& [current, admittance] = grid_.load_shares[bus];
    return Complex(1, 1) + current * (std::sqrt(square(bus)) - 1) + admittance * (square(bus) - 1);
  }

  // The power that the solution has added to the schedules of a bus's units.
  [[nodiscard]] Complex unscheduled(int bus) const {
    const SparseRows& neighbours = grid_.pattern.neighbours;
    const Complex v = voltage(bus);
    Complex current = file_.row_sum[bus] * v;
    for (int k = neighbours.start[bus]; k < neighbours.start[bus + 1]; ++k)
      current += file_.off_diagonal[k] * (voltage(neighbours.column[k]) - v);
    Complex power = v * std::conj(current) + each_times(load(bus), load_growth(bus));
    for (const auto& [at, more] :
         std::ranges::equal_range(more_power_, bus, {}, &std::pair<int, Complex>::first))
      power += more;
    for (const int g : grid_.units_at(bus)) power -= schedule(g);
    return grid_.load_shares.empty() ? power
                                     : power - Complex(0, model_->fixed_q_dependence[bus].at(squared(v)));
  }

  // The file's model serves unless the row changes what its units do.
  void read_switching() {
    model_ = &file_;
    system.held = file_.held;
    if (!batch_.switches()) return;
    batch_.switching(row_, file_, outage_);
    const auto has_a_control = [&](int bus) {
      return !grid_.units_at(bus).empty() || file_.group_holding(bus) >= 0;
    };
    if (!switches_a_tie(grid_, outage_) && separation_.find_from_graph(file_, *cuts_, outage_) &&
        outage_.generators.empty() && std::ranges::none_of(separation_.dead_buses, has_a_control)) {
      for (const int bus : separation_.dead_buses) system.held[bus] = kAngleHeld | kMagnitudeHeld;
      for (const int k : outage_.closed_branches) add_branch(k, grid_.branches[k], +1);
      for (const int k : outage_.branches) {
        if (file_.branch_on[k]) add_branch(k, grid_.branches[k], -1);
      }
      return;
    }
    own_model_ = batch_.model(row_, file_);
    model_ = own_model_.get();
    system.held = model_->held;
    for (int k = 0; k < std::ssize(grid_.branches); ++k) {
      if (model_->branch_on[k] != file_.branch_on[k])
        add_branch(k, grid_.branches[k], file_.branch_on[k] ? -1 : +1);
    }
    for (int bus = 0; bus < grid_.size(); ++bus) {
      if (model_->live(bus) && !file_.live(bus)) add_end(bus, bus, grid_.buses[bus].shunt, 0, 0);
    }
  }

  void add_moved_devices() {
    const std::uint8_t* const status = batch_.branch_status[row_];
    for (std::size_t k = 0; k < settings_.size(); ++k) {
      const Device& device = grid_.devices[k];
      if (settings_[k] == device.stored || device.generator >= 0 || !is_live(device.bus)) continue;
      if (device.kind == DeviceKind::kShunt) {
        add_end(device.bus, device.bus, device.shunt_at(settings_[k] - device.stored), 0, 0);
      } else if (status ? status[device.row] : file_.branch_closed[device.row]) {
        add_branch(device.row, grid_.branches[device.row], -1);
        add_branch(device.row, branch_with(grid_, device.row, settings_), +1);
      }
    }
  }

  void add_branch(int row, const Branch& branch, double sign) {
    const ResultWeights& weights = system.weights;
    const bool counts = is_live(branch.from) && is_live(branch.to);
    const double of_loss = counts && weights.loss ? *weights.loss : 0;
    const double of_p_from = counts && weights.p_from ? weights.p_from[row] : 0;
    add_end(branch.from, branch.to, sign * branch.ff, sign * branch.ft, of_loss + of_p_from);
    add_end(branch.to, branch.from, sign * branch.tt, sign * branch.tf, of_loss);
  }

  // A bus sends out more current by own V_bus + mutual V_other, whose MW have this weight.
  void add_end(int bus, int other, Complex own, Complex mutual, double weight) {
    const Complex here = square(bus) * std::conj(own);
    const Complex there = voltage(bus) * std::conj(mutual * voltage(other));
    more_power_.emplace_back(bus, here + there);
    for (const RowSystem::Term& term :
         {RowSystem::Term{bus, bus, own_block(here + there, here)}, {bus, other, coupling_block(there)}}) {
      system.terms.push_back(term);
      system.slopes.push_back({term.by, weight * grid_.base_mva * Pair{term.value.a, term.value.b}});
    }
  }

  void add_slope_by_magnitude(int bus, Complex slope) {
    if (slope != 0.0) system.terms.push_back({bus, bus, {0, 0, slope.real(), slope.imag()}});
  }

  void add_dependent_loads() {
    for (int bus = 0; bus < std::ssize(grid_.load_shares); ++bus) {
      if (!is_live(bus)) continue;
      const auto& [current, admittance] = grid_.load_shares[bus];
      const double v2 = square(bus);
      add_slope_by_magnitude(bus, each_times(load(bus), current * std::sqrt(v2) + admittance * (2 * v2)) -
                                      Complex(0, model_->fixed_q_dependence[bus].slope(v2)));
    }
  }

  // How the limit at which a source stands depends on its voltage; null if it regulates.
  [[nodiscard]] const VoltageDependence* limit_reached(const Source& source) const {
    if (!is_limited_by(options_.limits, *model_, source)) return nullptr;
    const double output = unscheduled(source.bus).imag();
    const double v2 = square(source.bus);
    const double near =
        2 * (options_.tolerance + file_.rounding_floor[source.bus] + model_->rounding_floor[source.bus]);
    if (output > source.q_max + source.of_q_max.at(v2) - near) return &source.of_q_max;
    return output < source.q_min + source.of_q_min.at(v2) + near ? &source.of_q_min : nullptr;
  }

  // As in Equations, a group's node holds the magnitude of its bus, and feeds the members that regulate.
  void add_sources() {
    for (const Source& source : model_->sources) {
      if (const VoltageDependence* limit = limit_reached(source)) {
        system.held[source.bus] &= kAngleHeld;
        add_slope_by_magnitude(source.bus, Complex(0, -limit->slope(square(source.bus))));
      } else if (source.group >= 0) {
        const RegulationGroup& group = model_->groups[source.group];
        system.terms.push_back({source.bus, group.node, {0, -kGroupUnit * source.share, 0, 0}});
        if (std::exchange(system.held[group.node], kMagnitudeHeld) != kMagnitudeHeld)
          system.terms.push_back({group.node, group.bus, {0, 0, 1, 0}});
      }
    }
  }

  void share_slack() {
    sharing_.resize(model_->slack_groups.size());
    for (std::size_t k = 0; k < sharing_.size(); ++k) {
      const SlackGroup& group = model_->slack_groups[k];
      sharing_[k].assign(group, options_.p_limits, [&](int g) { return schedule(g).real(); });
      double imbalance = 0;
      if (options_.p_limits) {
        imbalance = unscheduled(group.reference).real();
        for (const SparseEntry& share : group.shares)
          imbalance += share.bus == group.reference ? 0 : unscheduled(share.bus).real();
      }
      sharing_[k].share_out(imbalance);
    }
  }

  // Per island. The sum does not depend on how much the sharing units add, so their multipliers of P,
  // weighted by their shares, sum to zero. A reference that takes the imbalance alone has the multiplier 0.
  [[nodiscard]] std::vector<double> reference_multipliers(const Multipliers& own,
                                                          const Multipliers& per_reference) const {
    std::vector<double> result(model_->islands, 0);
    for (std::size_t k = 0; k < sharing_.size(); ++k) {
      if (sharing_[k].all_stopped()) continue;
      const int reference = model_->slack_groups[k].reference;
      Pair sums{};
      for (const SlackSharing::Unit& unit : sharing_[k].units()) {
        sums += sharing_[k].slope(unit) *
                (unit.bus == reference ? Pair{0, 1} : Pair{own[unit.bus][0], per_reference[unit.bus][0]});
      }
      result[model_->island[reference]] = -sums[0] / sums[1];
    }
    return result;
  }

  const Model& file_;
  const Grid& grid_;
  const Batch& batch_;
  const SolveOptions& options_;
  const Cuts* cuts_;
  std::size_t row_ = 0;
  Scenario scenario_;
  std::span<const double> settings_;
  const Model* model_ = nullptr;
  std::unique_ptr<PreparedModel> own_model_;
  Outage outage_;
  Separation separation_;
  std::vector<std::pair<int, Complex>> more_power_;  // by bus: what it sends out beyond the file's model
  std::vector<SlackSharing> sharing_;
};

struct GradientWorker {
  std::vector<SolvedRow> rows;
  std::unique_ptr<AdjointSolver> solver;
};

}  // namespace

void batch_gradient(const Model& file, const Batch& batch, const SolveOptions& options,
                    const GradientRequest& request, const Execution& execution, const GradientRows& output) {
  std::optional<Cuts> cuts;
  if (batch.switches()) cuts.emplace(file);
  const bool shared_slack =
      std::ranges::any_of(file.grid->generators, [](const Generator& unit) { return unit.slack_weight > 0; });
  std::vector<GradientWorker> workers(execution.threads);
  parallel_for(batch.rows, adjoint_lanes(), execution, [&](std::size_t begin, std::size_t end, int thread) {
    auto& [rows, solver] = workers[thread];
    if (!solver) {
      solver = GRIDLANE_DISPATCH(make_adjoint_solver)(file, shared_slack);
      for (int lane = 0; lane < adjoint_lanes(); ++lane)
        rows.emplace_back(file, batch, options, cuts ? &*cuts : nullptr);
    }
    std::vector<const RowSystem*> systems;
    for (std::size_t row = begin; row < end; ++row) {
      if (SolvedRow& next = rows[systems.size()]; next.read(row, request)) {
        systems.push_back(&next.system);
        continue;
      }
      for (const auto all : {output.load_p, output.load_q, output.gen_p, output.gen_q, output.gen_vm})
        std::ranges::fill(all.subspan(row * (all.size() / batch.rows), all.size() / batch.rows), kNaN);
    }
    if (!systems.empty()) solver->solve(systems);
    for (int lane = 0; lane < std::ssize(systems); ++lane)
      rows[lane].write(solver->multipliers(lane), solver->per_reference(lane), output);
  });
}

}  // namespace gridlane
