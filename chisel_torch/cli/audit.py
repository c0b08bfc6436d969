"""``chisel-torch audit``: from a model's evaluation log to a saved result and its report."""

from pathlib import Path
from typing import Any

from chisel_torch.auditing.answers import Reading
from chisel_torch.auditing.audit import OF_A_STUDY, audit_of, audited_study, naming_method
from chisel_torch.auditing.metrics import metric_named
from chisel_torch.cli.config import settle
from chisel_torch.cli.methods import build_method
from chisel_torch.cli.run import refuse_taken_folder, search_and_save
from chisel_torch.cli.studies import describing_columns, study_arguments
from chisel_torch.engines.sources import is_url
from chisel_torch.errors import InputError
from chisel_torch.files.reading import open_table
from chisel_torch.files.sheet import Request
from chisel_torch.options import NOT_OF_AN_AUDIT, Audit


def main(flags: dict[str, Any]) -> None:
    as_json = flags.pop("json", False)
    config = settle(Audit, flags)
    given = config.model_fields_set
    if misplaced := given & NOT_OF_AN_AUDIT:
        raise InputError(f"An audit takes no {min(misplaced)!r}. Leave it out, or use chisel-torch run.")
    if is_url(config.data):
        raise InputError("An audit reads a file, and no URL. Save the table as Parquet.")
    refuse_taken_folder(config)
    reading = Reading(metric_named(config.metric), config.positive, config.threshold)
    table = open_table(Path(config.data), Request(config))
    arguments = {name: each for name, each in study_arguments(config, table).items() if name in OF_A_STUDY}
    study = audited_study(table, config.labels, config.predictions, config.proxy, reading, arguments)

    if not given & {"shape", "topics", "concepts", "scorer"}:
        naming = naming_method(study)
        topics = naming.get("scorer")
        changes = {"topics": True, "embeddings": config.embeddings or topics.embeddings} if topics else naming
        config = config.model_copy(update=changes)
    method = build_method(config, config.jobs)
    if "direction" not in given:
        del method["direction"]
    cutoff = config.cutoff if "cutoff" in given else None
    search_and_save(
        config,
        study,
        describing_columns(config, table, study),
        lambda **more: audit_of(study, reading, cutoff, method | more),
        as_json,
    )
