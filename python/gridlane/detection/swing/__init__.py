"""Events in a grid whose machines swing.

Jumps of the readings are grouped into an `episode`. Its `diagnosis` takes the `region` around them, estimates
the `pre_event` state, and fits the change (`comparison`, `state_fit`) to the balance of currents
(`equations`). That gives a likelihood for each of the possible `causes`. A `review` tests on later frames
whether the lines that were reported out are still out.
"""
