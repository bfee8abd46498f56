/*
 * Fingerprints of ever longer starts of a body, taken as it is stored and kept as the tail of its
 * head. The ring overwrites a body's first chunks first, and these still say what they were.
 */
#pragma once

#include "cache/object.h"
#include "cache/resume/receipt.h"

struct milestones;

/* They begin `stride_bytes` apart, and thin out in a long body. NULL on the arena's overflow. */
struct milestones *milestones_create(struct arena *arena, uint64_t stride_bytes);

void milestones_add(struct milestones *milestones, struct slice bytes);

/* How many bytes have been added. */
uint64_t milestones_end(const struct milestones *milestones);

/* The stored form, which lasts as long as the arena. */
struct slice milestones_tail(const struct milestones *milestones);

/* Copies them as they are so far, for other threads to read while more bytes are added. */
void milestones_show(struct milestones *milestones);

/* The shortest start of the body that has all bytes before `end`. False if none is known. */
bool milestones_find(const struct object_content *content, uint64_t end, struct receipt_run *run);

/* The same among those that were last shown. */
bool milestones_find_shown(const struct milestones *milestones, uint64_t end,
			   struct receipt_run *run);
