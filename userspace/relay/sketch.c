#include "relay/sketch.h"

uint32_t relay_sketch_count(struct relay_sketch *sketch, uint64_t hash, int64_t now_ms)
{
	struct relay_sketch_cell *cell = &sketch->cells[hash % RELAY_SKETCH_CELLS];
	uint32_t fingerprint = (uint32_t)(hash >> 32), second = (uint32_t)(now_ms / 1000);
	uint32_t halvings = second - cell->second;

	cell->count = halvings < 32 ? cell->count >> halvings : 0;
	cell->second = second;

	/* Other keys wear the holder down, so a cell ends up with the one that has a majority. */
	if (cell->fingerprint != fingerprint && cell->count) {
		cell->count--;
		return 0;
	}
	cell->fingerprint = fingerprint;
	return ++cell->count;
}
