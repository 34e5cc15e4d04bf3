import numpy as np

from jfm.projection.engine import journal


def test_pieces_come_back_as_recorded_where_savez_stores_every_keyword(monkeypatch, tmp_path):
    savez = np.savez

    def before_numpy_2_2(file, **arrays):
        savez(file, **{name.replace("allow_pickle", "keyword"): x for name, x in arrays.items()})

    monkeypatch.setattr(np, "savez", before_numpy_2_2)
    monkeypatch.setattr(journal, "SAVE_SECONDS", 0)
    first = journal.Journal(tmp_path, "inputs")
    for value in (1, 2):
        first.record({"summary": np.array([value])})
    replayed = journal.Journal(tmp_path, "inputs").replay()
    assert [{name: x.tolist() for name, x in each.items()} for each in replayed] == [
        {"summary": [1]},
        {"summary": [2]},
    ]


def test_large_pieces_are_saved_without_waiting_for_the_clock(monkeypatch, tmp_path):
    monkeypatch.setattr(journal, "SAVE_SECONDS", np.inf)
    monkeypatch.setattr(journal, "_MOST_WAITING_BYTES", 1500)
    first = journal.Journal(tmp_path, "inputs")
    for _ in range(5):
        first.record({"stands": np.zeros(100)})
    assert len(list(journal.Journal(tmp_path, "inputs").replay())) == 4
