// The sources' reactive power in the lanes: limits, groups, and what outages do to them. Only for
// *_kernels.cpp files.
//
// A source is a bus's running units. A lane's matrix has its equation as at the anchor, V held or Q fixed,
// unless an outage has taken it out. A source that needs the other equation is "flipped", and so is its
// group: the sweeps then give the matrix a right-hand side of zero for it, and
// LimitCorrection supplies the real one.
#pragma once

#include <algorithm>
#include <functional>
#include <numeric>
#include <span>
#include <vector>

#include "gridlane/lanes/set_points.hpp"
#include "gridlane/parallel/lanes.hpp"
#include "gridlane/parallel/memory.hpp"

namespace gridlane::GRIDLANE_TARGET {

struct alignas(kVectorBytes) SourceLanes {
  Floats room_above, room_below, voltage_gap;  // Qmax - Q, Q - Qmin, and the gap to its set-point
  LaneSet at_upper, at_lower, limited_in_matrix;
  LaneSet never_switches;  // the plant is out, or no limit applies to it
  LaneSet switched;        // since the last sweep, which so used its former equation
  int range;               // in LaneSources::ranges_, or -1 if every lane has the model's

  [[nodiscard]] LaneSet limited() const { return at_upper | at_lower; }
  [[nodiscard]] LaneSet flipped() const { return limited() ^ limited_in_matrix; }
};

struct alignas(kVectorBytes) RangeLanes {
  Wide q_min, q_max;
};

struct alignas(kVectorBytes) MemberLanes {
  Wide share, offset;
  Floats share_in_matrix;
  Floats shortfall;   // its share of the group's output, less its own
  Floats right_side;  // what the last sweep gave its row
  Floats amendment;
};

struct alignas(kVectorBytes) GroupLanes {
  Wide output;
  Floats voltage_gap;
  Floats influence;  // the reactive power that reaches its bus per unit of output
  LaneSet regulates, regulates_in_matrix, flipped, switched;
  LaneSet reshared;  // the matrix does not have its shares
};

}  // namespace gridlane::GRIDLANE_TARGET

GRIDLANE_BEGIN_TARGET

struct alignas(kVectorBytes) RowMismatch {
  Floats error;       // which must vanish
  Floats right_side;  // for the matrix
};

// The mismatch of a source's reactive power in the lanes where it is at a limit.
GRIDLANE_INLINE Floats off_limit(const SourceLanes& source) {
  return members(source.at_upper) ? source.room_above : -source.room_below;
}

class LaneSources {
 public:
  LaneSources(const Model& model, const SolveOptions& options, const LaneSetPoints& set_points)
      : sources(model.sources.size()),
        in_groups(model.groups.empty() ? 0 : model.sources.size()),
        groups(model.groups.size()),
        model_(model),
        options_(options),
        set_points_(set_points) {
    for (int k = 0; k < std::ssize(groups); ++k) nodes_.emplace_back(model.groups[k].node, k);
    std::ranges::sort(nodes_);
  }

  void start(const Anchor& anchor, std::span<const LaneCase> cases) {
    const Equations& solved = anchor.equations();
    ranges_.clear();
    for (std::size_t s = 0; s < sources.size(); ++s) {
      const Limit limit = solved.state.controls.limits[s];
      SourceLanes& source = sources[s];
      source.at_upper = limit == Limit::kUpper ? ~0U : 0;
      source.at_lower = limit == Limit::kLower ? ~0U : 0;
      source.limited_in_matrix = source.limited();
      source.never_switches = is_limited_by(options_.limits, model_, model_.sources[s]) ? 0 : ~0U;
      source.switched = 0;
      source.range = -1;
    }
    for (int k = 0; k < std::ssize(groups); ++k) {
      const RegulationGroup& group = model_.groups[k];
      groups[k].output = spread(solved.group_output(k));
      groups[k].reshared = 0;
      for (const int s : group.sources) {
        in_groups[s].share = spread(model_.sources[s].share);
        in_groups[s].share_in_matrix = narrow(in_groups[s].share);
        in_groups[s].offset = spread(model_.sources[s].offset);
      }
    }
    for (int lane = 0; lane < std::ssize(cases); ++lane) {
      if (cases[lane].change) apply(*cases[lane].change, lane);
    }
    review_groups();
  }

  // For a source that is not intricate. `output` is the reactive power that it supplies.
  template <class Real>
  GRIDLANE_INLINE RowMismatch observe_plain(int s, const Real& output, Floats voltage_gap) {
    read_common_range(s, output);
    sources[s].voltage_gap = voltage_gap;
    return own_mismatch(sources[s]);
  }

  // For any source. `square` is its bus's |V|^2.
  GRIDLANE_INLINE RowMismatch observe(int s, const Wide& output, const Wide& square, LaneSet dead) {
    const Source& data = model_.sources[s];
    SourceLanes& source = sources[s];
    if (source.range < 0) {
      read_common_range(s, output);
    } else {
      const RangeLanes& range = ranges_[source.range];
      source.room_above = members(dead) ? 0 : narrow(range.q_max - output);
      source.room_below = narrow(output - range.q_min);
    }
    source.voltage_gap = gap_to_set_point(s, square);
    if (data.depends_on_voltage()) follow_voltage(s, output, square);
    if (data.group < 0) return own_mismatch(source);
    const Ints limited = members(source.limited());
    MemberLanes& member = in_groups[s];
    member.shortfall = narrow(member.offset + member.share * groups[data.group].output - output);
    member.right_side = members(groups[data.group].flipped) ? 0
                        : limited                           ? off_limit(source)
                                                            : member.shortfall;
    return {limited ? off_limit(source) : 0, member.right_side};
  }

  [[nodiscard]] int group_at(int node) const {
    return std::ranges::lower_bound(nodes_, std::pair(node, 0))->second;
  }

  // Call it after `observe` of all its members; `square` is |V|^2 of the bus that it holds. Their errors are
  // measured against the group output that fits them best, since a flipped group's unknown does not move.
  template <class NoteError>
  GRIDLANE_INLINE RowMismatch observe_group(int k, const Wide& square, const NoteError& note_error) {
    GroupLanes& group = groups[k];
    const Floats surplus = -per_free_share(k, [&](int s) { return in_groups[s].shortfall; });
    for (const int s : model_.groups[k].sources) {
      in_groups[s].shortfall += narrow(in_groups[s].share) * surplus;
      note_error(model_.sources[s].bus, members(sources[s].limited()) ? 0 : in_groups[s].shortfall);
    }
    if (group.flipped != 0) group.output = group.output + widen(members(group.flipped) ? surplus : 0);
    group.voltage_gap = gap_to_set_point(model_.groups[k].sources[0], square);
    const Floats error = members(group.regulates) ? group.voltage_gap : 0;
    return {error, members(group.flipped) ? 0 : error};
  }

  // The sum of a value over the members that regulate, divided by their shares; zero if there are none.
  template <class Value>
  GRIDLANE_INLINE Floats per_free_share(int k, const Value& value) const {
    Floats sum{};
    Floats shares{};
    for (const int s : model_.groups[k].sources) {
      sum += members(sources[s].limited()) ? 0 : value(s);
      shares += members(sources[s].limited()) ? 0 : narrow(in_groups[s].share);
    }
    return sum / (shares > 0 ? shares : 1);
  }

  // Moves the outputs of the groups whose nodes are in this range of a finished step.
  GRIDLANE_INLINE void advance(int begin, int end, const Two<Floats>* step, Floats length, Ints active) {
    for (auto at = std::ranges::lower_bound(nodes_, std::pair(begin, 0));
         at != nodes_.end() && at->first < end; ++at) {
      Wide& output = groups[at->second].output;
      output = output + kGroupUnit * widen(active ? length * step[at->first].first : 0);
    }
  }

  // Takes sources to their limits or back, by kLimitSwitches. Returns the lanes that changed.
  LaneSet switch_overdue(LaneSet lanes) {
    LaneSet changed = 0;
    for (int s = 0; s < std::ssize(sources); ++s) {
      const int group = model_.sources[s].group;
      changed |= group < 0 ? switch_source<false>(s, lanes) : switch_source<true>(s, lanes);
    }
    review_groups();
    return changed;
  }

  // The lanes in which nothing holds a voltage in some island of `parts`.
  [[nodiscard]] LaneSet unregulated(const Model& parts) const {
    std::vector<LaneSet> limited(parts.islands, ~0U);
    for (std::size_t s = 0; s < sources.size(); ++s) {
      const int bus = model_.sources[s].bus;
      if (parts.live(bus)) limited[parts.island[bus]] &= sources[s].limited();
    }
    return std::reduce(limited.begin(), limited.end(), LaneSet{0}, std::bit_or{});
  }

  // As State::shared has it, with shares that sum to one.
  [[nodiscard]] double group_output(int k, int lane) const {
    double shares = 0;
    for (const int s : model_.groups[k].sources) shares += in_groups[s].share.get(lane);
    return shares * groups[k].output.get(lane);
  }

  [[nodiscard]] Limit limit(int s, int lane) const {
    return sources[s].at_upper >> lane & 1   ? Limit::kUpper
           : sources[s].at_lower >> lane & 1 ? Limit::kLower
                                             : Limit::kNone;
  }

  LaneArray<SourceLanes> sources;
  LaneArray<MemberLanes> in_groups;  // per source, if there are groups
  LaneArray<GroupLanes> groups;

 private:
  template <class Real>
  GRIDLANE_INLINE void read_common_range(int s, const Real& output) {
    sources[s].room_above = short_of(model_.sources[s].q_max, output);
    sources[s].room_below = -short_of(model_.sources[s].q_min, output);
  }

  GRIDLANE_INLINE static RowMismatch own_mismatch(const SourceLanes& source) {
    const Floats error = members(source.limited()) ? off_limit(source) : source.voltage_gap;
    return {error, members(source.flipped()) ? 0 : error};
  }

  GRIDLANE_INLINE Floats gap_to_set_point(int s, const Wide& square) const {
    const auto at_anchor = static_cast<float>(model_.sources[s].set_point);
    return narrow(set_points_.square(s) - square) * (0.5F / (at_anchor * at_anchor));
  }

  // Updates Qmax(V) - Q and Q - Qmin(V), except in lanes where the plant is out.
  void follow_voltage(int s, const Wide& output, const Wide& square) {
    const Source& data = model_.sources[s];
    SourceLanes& source = sources[s];
    const Wide square_rise = square - spread(1);
    const bool needs_root = data.of_q_min.current != 0 || data.of_q_max.current != 0;
    const Wide rise = needs_root ? square_root(square) - spread(1) : Wide{};
    const auto room = [&](double common, Wide RangeLanes::* own, const VoltageDependence& of) {
      return narrow((source.range < 0 ? spread(common) : ranges_[source.range].*own) + of.current * rise +
                    of.admittance * square_rise - output);
    };
    const Ints gone = members(source.never_switches & source.at_upper);
    source.room_above = gone ? source.room_above : room(data.q_max, &RangeLanes::q_max, data.of_q_max);
    source.room_below = gone ? source.room_below : -room(data.q_min, &RangeLanes::q_min, data.of_q_min);
  }

  // A plant that is out counts as fixed at an upper limit of zero.
  void apply(const NetworkChange& change, int lane) {
    const LaneSet bit = 1U << lane;
    for (const auto& changed : change.sources) {
      SourceLanes& source = sources[changed.index];
      if (source.range < 0) {
        const Source& data = model_.sources[changed.index];
        source.range = static_cast<int>(ranges_.size());
        ranges_.resize(ranges_.size() + 1);
        ranges_.back() = {spread(data.q_min), spread(data.q_max)};
      }
      RangeLanes& range = ranges_[source.range];
      range.q_min.set(lane, changed.q_min);
      range.q_max.set(lane, changed.q_max);
      if (changed.group >= 0) {
        in_groups[changed.index].share.set(lane, changed.share);
        in_groups[changed.index].offset.set(lane, changed.offset);
        if (change.lost_units_in_matrix) {
          groups[changed.group].reshared |= bit;
        } else {
          in_groups[changed.index].share_in_matrix[lane] = static_cast<float>(changed.share);
        }
      }
      if (changed.first_unit >= 0) continue;
      source.at_lower &= ~bit;
      source.at_upper |= bit;
      source.never_switches |= bit;
      if (!changed.in_matrix) source.limited_in_matrix |= bit;
    }
    if (change.new_reference < 0 || options_.limits == ReactiveLimits::kAll ||
        !stands_for_a_grid(model_, change.new_reference))
      return;
    SourceLanes& reference = sources[model_.source_at[change.new_reference]];
    reference.never_switches |= bit;
    reference.at_upper &= ~bit;
    reference.at_lower &= ~bit;
  }

  void review_groups() {
    for (std::size_t k = 0; k < groups.size(); ++k) {
      GroupLanes& group = groups[k];
      group.regulates = group.regulates_in_matrix = group.switched = 0;
      group.flipped = group.reshared;
      for (const int s : model_.groups[k].sources) {
        group.regulates |= ~sources[s].limited();
        group.regulates_in_matrix |= ~sources[s].limited_in_matrix;
        group.flipped |= sources[s].flipped();
        group.switched |= sources[s].switched;
      }
    }
  }

  template <bool kInGroup>
  GRIDLANE_INLINE Floats read(int s, const LimitSwitch& rule) const {
    const SourceLanes& source = sources[s];
    if (rule.reading == Reading::kVoltageGap)
      return kInGroup ? groups[model_.sources[s].group].voltage_gap : source.voltage_gap;
    const Floats more = kInGroup && rule.others_regulate ? in_groups[s].shortfall : Floats{};
    return rule.reading == Reading::kRoomAbove ? source.room_above - more : source.room_below + more;
  }

  template <bool kInGroup>
  GRIDLANE_INLINE LaneSet switch_source(int s, LaneSet lanes) {
    const Source& data = model_.sources[s];
    SourceLanes& source = sources[s];
    const LaneSet was_limited = source.limited();
    const LaneSet others_regulate = kInGroup ? groups[data.group].regulates & was_limited : 0;
    const auto standing = [](Limit limit, LaneSet upper, LaneSet lower) {
      return limit == Limit::kUpper ? upper : limit == Limit::kLower ? lower : ~(upper | lower);
    };
    const LaneSet was_upper = source.at_upper;
    const LaneSet was_lower = source.at_lower;
#pragma GCC unroll 6
    for (const LimitSwitch& rule : kLimitSwitches) {
      const LaneSet open = lanes & ~source.never_switches & standing(rule.from, was_upper, was_lower) &
                           (rule.others_regulate ? others_regulate : ~others_regulate);
      if (open == 0) continue;
      const auto overdue = static_cast<float>(-switch_threshold(options_.tolerance) -
                                              switch_allowance(rule, model_, data.bus));
      const LaneSet due =
          open & lanes_where(static_cast<float>(rule.sign) * read<kInGroup>(s, rule) < overdue);
      if (due == 0) continue;
      const LaneSet has_range =
          source.range < 0
              ? (data.q_min < data.q_max ? ~0U : 0)
              : lanes_where(narrow(ranges_[source.range].q_max - ranges_[source.range].q_min) > 0);
      const auto going_to = [&](Limit limit) {
        return due & ((destination(rule, true) == limit ? has_range : 0) |
                      (destination(rule, false) == limit ? ~has_range : 0));
      };
      source.at_upper = (source.at_upper & ~due) | going_to(Limit::kUpper);
      source.at_lower = (source.at_lower & ~due) | going_to(Limit::kLower);
    }
    return source.switched = source.limited() ^ was_limited;
  }

  const Model& model_;
  SolveOptions options_;
  const LaneSetPoints& set_points_;
  LaneArray<RangeLanes> ranges_;
  std::vector<std::pair<int, int>> nodes_;  // and their groups, in order
};

GRIDLANE_END_TARGET
