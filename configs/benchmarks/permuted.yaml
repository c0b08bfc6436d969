# Real trials with the treatment permuted. docs/results.md names the public sources of the files.
scenarios:
  - {name: permuted, path: $CHISEL_SHARED/data/hillstrom.csv.gz, outcome: conversion}
  - {name: permuted, path: $CHISEL_SHARED/data/hillstrom.csv.gz, outcome: spend}
  - {name: permuted, path: $CHISEL_SHARED/data/bruhn_schools.csv.gz, outcome: outcome.test.score}
methods:
  auto: {scorer: quick, strategy: {name: paper, refit: 0.3, stride: 0.1}}
runs: 500
seed: 2026
out: runs/permuted
