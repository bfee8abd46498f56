/* Looking at, checking and formatting one disk outside the daemon. These wait for the disk. */
#pragma once

#include "store/status.h"

struct store_report {
	unsigned version;
	uint64_t identity;
	uint64_t created_ms;
	uint64_t max_payload_bytes;
	uint64_t checkpoint_generation; /* 0 without a valid one */
	uint64_t replayed_records; /* that follow it */
	unsigned damaged_superblocks, damaged_checkpoints;
	uint64_t damaged_summaries, damaged_records; /* only store_verify() counts these */
	struct store_disk_status status;
};

/* Told of each step of long work. */
typedef void store_progress(uint64_t done_bytes, uint64_t total_bytes);

/* Loads a store as a start would, without writing. A daemon may be using it. */
bool store_inspect(const char *path, struct store_report *report, struct error *error);

/* Also reads every record. True if it could look, whatever it found. No daemon may be using it. */
bool store_verify(const char *path, store_progress *progress, struct store_report *report,
		  struct error *error);

/* Makes an empty store of a blank path or a store, and with `overwrite` of anything. */
bool store_format(const struct store_disk_options *options, bool overwrite, struct error *error);

/* Empties a store and keeps its geometry. A daemon then no longer knows it as failed. */
bool store_renew(const char *path, struct error *error);
