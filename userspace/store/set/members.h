/*
 * The disks that the store has been given. Each has a thread that opens it, puts it into service
 * and takes it out again, so that no disk waits for another, and no caller for any.
 *
 * A worker may hold a pointer to a disk at any time, so a disk that has left is not freed before
 * the store is closed. It gives up its device and its memory, and reads as empty.
 */
#pragma once

#include <pthread.h>

#include "store/store.h"

enum member_phase {
	MEMBER_OPENING,
	MEMBER_UNAVAILABLE, /* it waits for another try */
	MEMBER_JOINED, /* active or failed */
	MEMBER_GONE, /* its thread has ended */
};

/* A disk's part, under the lock of the members. */
struct member {
	struct list link;
	pthread_t thread;
	enum member_phase phase;
	struct store_disk_options wanted; /* the path is the disk's name, or NULL */
	uint64_t size_bytes; /* as far as it is known */
	uint64_t held; /* while it is opening, its position in the absence log */
	bool may_overwrite; /* only at its first try, and if it was listed at the start */
	bool is_listed; /* otherwise it is to leave */
	unsigned looks_due; /* at its path and options; one answers them all */
	bool is_leaving; /* it has served, and still holds its device */
	bool is_in_use; /* by another process */
	bool hangs;
};

struct members {
	pthread_mutex_t lock;
	pthread_cond_t changed;
	struct list all;
	struct store_disk *listed[STORE_MAX_DISKS]; /* in the order of the options */
	size_t listed_count;
	bool has_started, is_closing;
};

void members_init(struct members *members);

/* Waits for the disks as store_open() does. False if the node cannot start with them. */
bool members_await_start(struct store *store, int64_t patience_ms, struct error *error);

/* Ends and frees every disk. False if one hangs, and may reach any part of the store later. */
bool members_close(struct store *store);
