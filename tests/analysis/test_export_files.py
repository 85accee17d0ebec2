"""Exports for other programs, each read back by such a program."""

import csv
import json
import shutil
import subprocess

import numpy as np
import pytest

import postselect as ps

NAMES = ['=1+2 "; */ ??/ \\ PS_ ps_ NAMES', "µ\n#error"]
PROGRAM = r"""
#include <stdio.h>
#include "my filter.h"
int main(void) {
    enum { CHANNELS = POSTSELECT_MY_FILTER_CHANNELS, COUNT = 50 };
    int label;
    double record[CHANNELS * COUNT], last = 0, now[CHANNELS];
    int16_t codes[CHANNELS * COUNT];
    postselect_my_filter_state state = {0};
    if (scanf("%d", &label) != 1) return 1;
    for (int k = 0; k < CHANNELS * COUNT; k++) {
        if (scanf("%hd", codes + k) != 1) return 1;
        record[k] = codes[k] * 1e-3;
    }
    for (int time = 0; time < COUNT; time++) {
        for (int k = 0; k < CHANNELS; k++) now[k] = record[k * COUNT + time];
        last = postselect_my_filter_step(&state, now, label, 0);
    }
    printf("%.17g %.17g %.17g|%s", postselect_my_filter_estimate(record, COUNT, label, 0),
           postselect_my_filter_estimate_codes(codes, 1e-3, COUNT, label, 0), last, postselect_my_filter_label(label));
    return 0;
}
"""


@pytest.fixture(scope="module")
def labelled(small_run):
    noise = np.random.default_rng(0).normal(3, 1, small_run.record.shape)
    record = np.round(np.concatenate([small_run.record.values + 1, noise], 1), 3)
    label = np.arange(600) % 2
    run = ps.make_run(record, small_run.outcome.values[:, 0] + 3 * label, dt=0.1, label=np.array(NAMES)[label])
    return ps.analyze(run, method="wiener")


@pytest.mark.skipif(not shutil.which("cc"), reason="there is no C compiler")
def test_the_header_compiles_and_gives_the_filters_estimates(labelled, tmp_path):
    (exported := labelled.export()).save(tmp_path / "my filter.h")
    (tmp_path / "main.c").write_text(PROGRAM)
    subprocess.run(
        ["cc", "-std=c99", "-Wall", "-Wextra", "-pedantic", "-Werror", "main.c", "-o", "main"], cwd=tmp_path, check=True
    )
    expected = labelled.filter.apply(labelled.run).values[:, 0]
    for shot in range(4):
        codes = np.rint(1000 * labelled.run.record.values[shot]).astype(int).ravel()
        given = " ".join(map(str, [exported.labels.index(NAMES[shot % 2]), *codes]))
        reply = subprocess.run([tmp_path / "main"], input=given, capture_output=True, encoding="utf-8", check=True)
        numbers, name = reply.stdout.split("|")
        assert name == NAMES[shot % 2]
        assert np.all(np.abs(np.array(numbers.split(), float) - expected[shot]) < [1e-5, 1e-3, 0.2])


def test_the_table_holds_the_filter_and_no_formula(labelled, tmp_path):
    labelled.export().save(tmp_path / "taps.csv")
    with (tmp_path / "taps.csv").open(encoding="utf-8", newline="") as stream:
        rows = list(csv.DictReader(stream))
    assert {row["label"] for row in rows} == {f"'{NAMES[0]}", NAMES[1]}
    own, record = [row for row in rows if row["label"] == NAMES[1]], labelled.run.record.values[1]
    terms = [
        float(r["tap"]) * (record[int(r["channel"]), -1 - round(float(r["lag"]) / 0.1)] - float(r["level"]))
        for r in own
    ]
    assert sum(terms) + float(own[0]["offset"]) == pytest.approx(
        labelled.filter.apply(labelled.run).values[1, 0], abs=1e-5
    )


@pytest.mark.parametrize(("step", "exact"), [(0.02, True), (0.1, True), (0.03, False), (0.4, False)])
def test_integration_weights_give_the_estimator_on_their_grid(small_result, step, exact):
    weights, run = small_result.export().weights(step, limit=0.5), small_result.run
    fine = np.repeat(run.record.values[:, 0] - weights.level, 10, axis=1)
    per, size = round(step / 0.01), len(weights.values)
    samples = np.pad(fine, ((0, 0), (per * size, 0)))[:, -per * size :].reshape(len(fine), size, per).mean(2)
    miss = weights.offset + weights.scale * samples @ weights.values - small_result.filter.apply(run).values[:, 0]
    assert np.abs(weights.values).max() == 0.5
    assert (weights.smoothing < 1e-9) == exact
    assert miss.std() < (1e-3 if exact else 3 * np.sqrt(weights.smoothing))


def test_the_command_writes_weights(cli, small_run, tmp_path):
    ps.write(small_run, "run.nc")
    assert cli("analyze run.nc --export w.json --grid 0.05 --weight-range 2 --json").json["export"]["smoothing"] < 1e-9
    assert np.abs(json.loads((tmp_path / "w.json").read_text())["values"]).max() == 2
    assert cli("analyze run.nc --export w.csv --grid 0.05").status == 0
    assert "must end in" in cli("analyze run.nc --export w.h --grid 0.05").err
    assert "only with --export" in cli("analyze run.nc --grid 0.05").err
