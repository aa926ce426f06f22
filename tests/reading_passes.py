"""Run the reader's passes one at a time."""

import dataclasses

from pyomo_ctg.reading import reader


def replace_pass(monkeypatch, own, edit):
    passes = [dataclasses.replace(p, edit=edit) if p is own else p for p in reader.PASSES]
    monkeypatch.setattr(reader, "PASSES", passes)
