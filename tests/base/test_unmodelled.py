import pytest

import gridlane as gl
from gridlane._base.unmodelled import ignoring, unmodelled


def read(ignore=()):
    with ignoring(ignore):
        unmodelled("svc", "svc 3 is not modelled")
        unmodelled("tcsc", "tcsc 0 is not modelled", "bypassed")


def test_one_refusal_names_every_cause_and_the_way_on():
    with pytest.raises(gl.InputError, match=r'svc 3 .*; tcsc 0 .*ignore="svc,tcsc" \(--ignore svc,tcsc\)'):
        read()


@pytest.mark.parametrize("ignore", ["svc,tcsc", ["SVC", "tcsc"], "all"])
def test_what_is_ignored_draws_a_warning(ignore):
    with pytest.warns(gl.InputWarning) as caught:
        read(ignore)
    assert [str(item.message).rpartition(": ")[2] for item in caught] == ["left out", "bypassed"]


def test_ignoring_one_kind_lets_no_other_pass_and_ends_with_its_block():
    with pytest.warns(gl.InputWarning), pytest.raises(gl.InputError, match='ignore="tcsc"'):
        read("svc")
    with pytest.raises(gl.InputError, match="svc"):
        unmodelled("svc", "svc 3 is not modelled")


def test_a_command_passes_its_kinds_to_the_readers_that_it_calls():
    with ignoring("svc", at_once=True), pytest.warns(gl.InputWarning):
        read("tcsc")
        with pytest.raises(gl.InputError, match="column"):
            unmodelled("columns", "column x is not read")


def test_true_is_no_kind():
    with pytest.raises(gl.InputError, match="ignore must"):
        read(True)
