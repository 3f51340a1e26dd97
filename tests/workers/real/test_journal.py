import json
import math

import pytest

from workers.real.journal import FirstContact, Position, SavedState


def test_the_journal_is_strict_json_and_gives_back_what_is_not_finite(journal):
    row = {"y": math.nan, "next": [-math.inf, math.inf], "note": "NaN"}
    journal.append("row", row=row)
    journal.save_state(SavedState(1, row, 0))
    for file in journal.path.parent.iterdir():
        assert json.loads(file.read_text(), parse_constant=pytest.fail)["format"] == 4
    assert repr(journal.rows()[0]) == repr(journal.state().controller) == repr(row)


def test_the_files_beside_it_keep_their_names_and_keys(journal):
    journal.save_state(state := SavedState(step=3, controller={}, uncovered=1))
    journal.save_first_contact(contact := FirstContact(namespaces=["urn:a"], actuators=["pump"]))
    assert {file.name: json.loads(file.read_text()) for file in journal.path.parent.iterdir()} == {
        "journal.jsonl.state": {"format": 4, "step": 3, "controller": {}, "uncovered": 1},
        "journal.jsonl.equipment": {"format": 4, "namespaces": ["urn:a"], "claims": ["pump"]},
    }
    assert journal.state() == state
    assert journal.first_contact() == contact


def test_a_step_counts_once_it_has_its_row(journal):
    assert journal.position() == Position(origin=None, steps=0)
    journal.append("start", origin=0.0)
    for event, step in [("intent", 0), ("row", 0), ("intent", 1)]:
        journal.append(event, row={"step": step})
    assert journal.position() == Position(origin=0.0, steps=1)
