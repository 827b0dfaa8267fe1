"""Who may do what to each object of the schema. docs/dba.md says the same in words.

A role is a letter: r for reader, i for ingester, e for editor and w for worker. Each table needs an
entry, and so does each view or function whose name does not start with _. Of the others:

- A view or a function with its owner's rights is open to nobody unless it has an entry.
- A function with its caller's rights needs none, since it lets nobody do more than they could.
"""

ROLES = {"r": "reader", "i": "ingester", "e": "editor", "w": "worker"}


def each(names, rule):
    return dict.fromkeys(names.split(), rule)


def rights(select="", insert="", update="", delete=""):
    return {"SELECT": select, "INSERT": insert, "UPDATE": update, "DELETE": delete}


RELATIONS = {
    # What is ingested, and how it is to be understood.
    **each("readings register_reads", rights("riew", "i", "i", "i")),
    "outages": rights("riew", "ie", "ie", "ie"),
    "weather": rights("riew", "iw", "i", "i"),
    "stations": rights("riew", "ie", "ie", "ie"),
    "weather_sources": rights("rew"),
    "meters": rights("riew", insert="i", update="e"),
    "meter_aliases": rights("riew", insert="i"),
    **each("reading_updates register_versions", rights("riew", insert="i", update="i")),
    **each("groups group_members", rights("rew", "e", "e", "e")),
    **each("choices meter_steps multipliers step_changes", rights("riew")),
    **each("queue_status schema_version settings sources", rights("riew")),
    "source_meters": rights("iw"),
    # Results, which workers write.
    **each("forecasts group_forecast register_events repairs", rights("rew", "w", delete="w")),
    "weather_responses": rights("rew", "w", delete="w"),
    "forecast_daily": rights("rew", insert="w", update="w"),
    "runs": rights("rew", insert="w", update="w"),
    "models": rights("w", insert="w"),
    "schedules": rights("rew"),
    # Records, which only triggers and functions write.
    **each(
        """billed_weeks closed_periods dismissals edits feeder_balance policy_changes
        reading_history repair_history""",
        rights("rew"),
    ),
    # Views.
    **each(
        """daily_energy daily_quality data_health day_blocks forecast_accuracy forecast_latest
        gap_candidates group_load interval_energy late_arrivals method_scores monthly_energy
        needs_review peak_demand period_totals raw_readings raw_register_reads readings_clean
        register_checks _adoptions _arrivals _reading_versions _stamped_clean
        _verdict_versions""",
        rights("rew"),
    ),
    "forecast_quantiles": rights("rew"),
    # The workers' own.
    **each("backtests changes", rights("w", "w", "w", "w")),
    "meter_state": rights("iw", "w", "w", "w"),
    "station_state": rights("w", insert="w", update="w"),
    "weather_changes": rights("w"),
    "group_state": rights("w", insert="w", update="w"),
    "interruptions": rights("w", insert="w", delete="w"),
    **each("group_totals _source_1 _source_2", rights("w")),
    # The owner's alone.
    "weather_digests": rights(),
    **each(
        """access_rules arrivals bill_differences calendar commits daily_rollups findings
        fingerprints forecast_scores grants group_changes packed_days raw_gaps review_marks
        verdict_spans""",
        rights(),
    ),
}

# Rights on some columns of a table only.
COLUMNS = {
    ("meters", "UPDATE", "i"): "grid_offset step timezone unit",
    ("models", "UPDATE", "w"): "active",
    ("models", "SELECT", "re"): """active created_at format job kind meters model_id pinned run_id
        scores settings step trained_from trained_until version wins""",
    ("schedules", "UPDATE", "w"): "error next_at",
}

FUNCTIONS = {
    **each("billed_readings clean_between readings_as_of slot_history", "rew"),
    **each(
        """accept close_period dismiss override override_total pin_model reopen_period
        rollback_model set_multiplier set_step undo_dismissal undo_edit unpin_model""",
        "e",
    ),
    "add_outage": "ie",
    "weather_between": "rew",
    **each("attach_weather detach_weather", ""),
    **each("reprocess request_forecast retry_failed", "ew"),
    **each(
        "attach detach drop_before enable_compression grant_access prune_forecasts revoke_access",
        "",
    ),
    # Internal ones with their owner's rights that only read.
    **each("_backlog_since _queue_counts", "riew"),
    **each(
        """_admitted _deleted_meters _failing_meters _group_now _has_standing_verdict _index_advice
        _live_days _live_gaps
        _live_scores _live_total _may_have_changed _pending_days _pending_region _raw_value
        _source_errors _source_warnings _stood_anyway _unsettled_meters""",
        "rew",
    ),
    **each("_billing_periods _has_results", "ie"),
    "_packed_between": "w",
    # Those that write.
    "_change_step": "iw",
    **each("_expire_weather _poll_weather _watch_late_meters _watch_weather", "w"),
    **each(
        """_adopt_meter _check_sources _create_chunks_ahead _discover _expire_forecasts
        _group_history _group_turnover _groups_due _poll _prune _prune_history _prune_issues
        _reconcile _refresh_group _register_grid _register_meter _roll_up _size_chunks
        _watch_silence""",
        "w",
    ),
}
