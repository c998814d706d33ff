"""Checked series, their labels and their calendars."""

from shiftzoo.models.core.series.calendars import as_label, carry_forward, comparable, position_from
from shiftzoo.models.core.series.labels import future_labels, labels_at, show
from shiftzoo.models.core.series.validation import as_series, refuse_where
