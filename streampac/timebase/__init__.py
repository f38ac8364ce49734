"""When each sample was taken, and where samples were lost. Everything after it believes that.

`sample_times` is the way in. It gives the stream's timestamps, or the times of arrival where the
stamps cannot be believed, to `dejitter`. That finds the gaps, against the line that `floor`
fits. `counters` reads a device's own count of its samples.
"""
