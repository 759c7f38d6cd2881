import copy
import pickle
import warnings

import pytest

from blackjax_automala import SamplingWarning
from blackjax_automala._finding import Finding, Kind, caller_words, kind_of


def test_a_finding_keeps_its_kind_and_words_when_pickled_or_raised():
    with caller_words(num_samples="--draws"):
        finding = Finding(
            Kind.LOW_ESS, "x{num_samples} is slow.", "Raise {num_samples}."
        )
    with pytest.warns(SamplingWarning) as caught:
        warnings.warn(finding, SamplingWarning, stacklevel=1)
    raised = caught[0].message
    for each in (pickle.loads(pickle.dumps(finding)), copy.deepcopy(finding), raised):
        assert str(each) == "x{num_samples} is slow. Raise --draws."
        assert each.kind == "low_ess"
    assert Finding(Kind.LOW_ESS, "Slow.", "{num_samples}") == "Slow. num_samples"


def test_a_plain_string_is_of_no_particular_kind():
    assert kind_of("R-hat is high") == SamplingWarning("text").kind == "other"
