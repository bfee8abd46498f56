/* Quantities as people write them. Each parser is false for bad text and for overflow. */
#pragma once

#include "base/slice.h"

/* "4096", "256M", "10GB", "1.5 TiB". Only kB, MB, GB, TB and PB count in thousands. */
bool units_parse_size(struct slice text, uint64_t *bytes);

/* A size with an optional "/s" or "ps". "Mbit" and "Mb" are bits. */
bool units_parse_bandwidth(struct slice text, uint64_t *bytes_per_s);

/* "90", "500ms", "1h30m", "2 days", up to INT32_MAX seconds. */
bool units_parse_duration(struct slice text, int64_t *duration_ms);

struct rate {
	uint32_t count;
	int64_t period_ms;
};

/* "100" for each second, "100/s", "30r/m", "5/10s". */
bool units_parse_rate(struct slice text, struct rate *rate);
