/*
 * Passing the disks to another process, while this one goes on reading them. Only one of the two
 * ever writes. The first freezes its disks, the second loads them, and whatever the first is asked
 * to store or drop from then on reaches the second as a list of changes.
 */
#pragma once

#include <pthread.h>

#include "store/store.h"

/* ---- The first process. One thread calls these, and they wait. ---- */

/* Checkpoints each disk, and writes no more. Thawing or letting go must follow either way. */
bool store_freeze(struct store *store, struct error *error);

/* For each frozen disk, what the other process takes from upgrade/inheritance.h. */
bool store_give(struct store *store, int channel, struct error *error);

/* The other process has written nothing, and never will. */
void store_thaw(struct store *store);

/* The other process may write once this returns. Reads go on, but give only checked copies. */
void store_let_go(struct store *store);

/* A record to put, whose blob the caller drops; or without a blob, a key to forget. */
bool store_next_change(struct store *store, struct store_record *change);

/* Readable when changes have come since store_next_change() last had none. */
int store_change_descriptor(const struct store *store);

size_t store_change_count(struct store *store);

/* Whether more keys were dropped than the list could take. */
bool store_has_lost_changes(struct store *store);

/* ---- The second, which opens its store as usual ---- */

/* Lets it write to the disks that it was given. */
void store_take_over(struct store *store);

/* ---- For the store's own files ---- */

enum handover_stage {
	HANDOVER_NONE,
	HANDOVER_FROZEN,
	HANDOVER_DONE,
};

struct handover {
	_Atomic enum handover_stage stage;
	pthread_mutex_t lock; /* over the rest */
	struct list changes;
	size_t count;
	uint64_t bytes;
	bool has_lost;
	int event_fd;
};

void handover_init(struct handover *handover);
void handover_release(struct handover *handover);

/* With the key's stripe locked, unless the stage is NONE. False if there is no room. */
bool handover_note_put(struct store *store, const struct store_record *record);
void handover_note_forget(struct store *store, const struct store_key *key);

/* The descriptor that the former process had for this disk, or -1. */
int handover_take_disk(const struct store_disk_options *options);
