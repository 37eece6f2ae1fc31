from link_level import compare

GAIN_DB = [-108.0, -114.0, -119.0, -124.0]  # weak enough for estimation errors to matter


def test_the_closed_forms_match_simulated_channels():
    for case, (relative, standard_errors) in compare(GAIN_DB, 12, 3000, seed=1).items():
        assert standard_errors < 5, case  # the worst of 36 draws from Student's t
        assert relative < 0.03, case


def test_one_antenna_too_many_would_show(monkeypatch):
    from fl_mmimo.physics import radio

    sinr = radio.uplink_sinr
    monkeypatch.setattr(radio, "uplink_sinr", lambda p, power, served: sinr(p, power, served - 1))
    assert compare(GAIN_DB, 12, 1000, seed=1)["zero-forcing, 2 of 4 served"][1] > 10
