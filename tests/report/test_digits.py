import pytest

from bayes_lrpe.report.digits import rounded, significant


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.49712, 0.0141, "0.497"),
        (0.49712, 0.0996, "0.50"),
        (-0.0001, 0.2, "0.00"),
        (-12.345, 1.2, "−12.3"),
        (6577.3, 412.0, "6580"),
        (388319.2, 210.0, "3.8832×10⁵"),
        (1.2341e-9, 3e-11, "1.234×10⁻⁹"),
        (1e-20, 5e-7, "0"),
        (2.5, 0.0, "2.5"),
        (float("nan"), 1.0, "–"),
    ],
)
def test_a_value_keeps_the_digits_that_its_error_supports(value, error, text):
    assert rounded(value, error) == text


def test_related_numbers_share_a_power_of_ten():
    assert rounded(210.0, 210.0, 388319.2) == "0.0021×10⁵"


@pytest.mark.parametrize(
    ("value", "text"),
    [(0.0, "0"), (1234.5, "1230"), (-0.012345, "−0.0123"), (4e-7, "4×10⁻⁷"), (float("inf"), "∞")],
)
def test_significant_digits(value, text):
    assert significant(value) == text
