# SHIM streampac.sources.files.in_memory -> streampac.sources.files
from streampac.sources.files import from_array, from_mne, is_from_mne

__all__ = ["from_array", "from_mne", "is_from_mne"]
