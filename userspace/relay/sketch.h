/*
 * Finds the few keys that are asked for most, in fixed memory and for one thread. It never takes a
 * key for hotter than it is. A zeroed one is ready for use.
 */
#pragma once

#include "base/macros.h"

#define RELAY_SKETCH_CELLS 4096

struct relay_sketch {
	struct relay_sketch_cell {
		uint32_t fingerprint, count, second;
	} cells[RELAY_SKETCH_CELLS];
};

/*
 * Counts a request. The result is the key's count, which halves each second: for a steady rate it
 * swings between one and two seconds' worth.
 */
uint32_t relay_sketch_count(struct relay_sketch *sketch, uint64_t hash, int64_t now_ms);
