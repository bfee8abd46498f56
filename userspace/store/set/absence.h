/*
 * The keys that were replaced or dropped while a disk was away, so that it can drop its own records
 * of them before it serves again. They are kept in a ring in the state directory, and only while a
 * disk is missed. Any thread may call these; only those that say so wait for the file.
 */
#pragma once

#include <pthread.h>

#include "store/format.h"

#define ABSENCE_DEFAULT_KEYS (8 * MIB)
#define ABSENCE_MAX_DISKS (2 * (size_t)STORE_MAX_DISKS)

/* The start of the file; the ring follows. A position counts the keys that were ever noted. */
struct absence_header {
	char magic[8];
	uint64_t version;
	uint64_t capacity; /* of the ring */
	uint64_t end;
	struct absence {
		uint64_t identity; /* 0 for an unused row */
		uint64_t since; /* all ones if the disk has missed nothing */
	} disks[ABSENCE_MAX_DISKS];
};

struct absence_log {
	atomic_bool is_recording;
	char *path; /* NULL without a state directory */
	pthread_t thread;
	bool has_thread;
	pthread_mutex_t file_lock; /* taken before `lock` */
	int fd;

	pthread_mutex_t lock;
	pthread_cond_t work;
	struct absence_header header;
	struct key_prefix *recent; /* a ring that holds at least those from `saved_end` on */
	uint64_t saved_end;
	uint64_t
		wanted_until; /* past this position, the disks that are away have missed too much */
	unsigned holds;
	bool is_dirty, is_stopping;
};

/* Reads the file, if there is one, and takes every disk to be away. False without memory. */
bool absence_load(struct absence_log *log, const char *directory, uint64_t capacity);

/* From now on the file is written, about a second after each change. */
bool absence_start(struct absence_log *log, struct error *error);

/* These wait until all that was noted is durable. */
void absence_save(struct absence_log *log);
void absence_stop(struct absence_log *log);

void absence_release(struct absence_log *log);

/* Records for a disk whose identity is not known yet, from the position that it returns. */
uint64_t absence_hold(struct absence_log *log);
void absence_let_go(struct absence_log *log);

/* With the key's stripe locked, if the log `is_recording`. */
void absence_note_key(struct absence_log *log, struct key_prefix key);

void absence_note_departure(struct absence_log *log, uint64_t identity);
void absence_note_return(struct absence_log *log, uint64_t identity);

/* Makes it one that has missed too much. */
void absence_note_loss(struct absence_log *log, uint64_t identity);

/* For a store that was emptied, and so has another identity. */
void absence_note_renewal(struct absence_log *log, uint64_t identity, uint64_t renewed);

/* The position of the first key that the disk has missed; `held` for a disk that was never seen. */
uint64_t absence_since(struct absence_log *log, uint64_t identity, uint64_t held);

/* Whether every key from that position on is still known. */
bool absence_reaches(struct absence_log *log, uint64_t position);
uint64_t absence_end(struct absence_log *log);

/* Copies at most `limit` keys from a position before the end, or none if they are lost. Waits. */
size_t absence_read(struct absence_log *log, uint64_t position, struct key_prefix *keys,
		    size_t limit);
