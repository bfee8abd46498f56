/*
 * Passing the purge log to another process, while this one still answers a last few requests. The
 * two share a board on which the later one counts its purges. The earlier one serves hits only for
 * as long as that count stands still, and has the later one commit whatever it is asked to purge.
 */
#pragma once

#include "purge/purge.h"

/* ---- The first process. One thread calls these, and they wait. ---- */

/* Makes purges wait, and gives the rules. Thawing or letting go must follow either way. */
bool purge_log_give(struct purge_log *log, int channel, struct error *error);

/* The other process is gone. */
void purge_log_thaw(struct purge_log *log);

typedef enum purge_result purge_forwarder(void *context, struct slice rules,
					  struct purge_position *position, struct error *error);

void purge_log_let_go(struct purge_log *log, purge_forwarder *forward, void *context);

/* Whether the other process may have reported purges that this one lacks. Any thread. */
bool purge_log_is_outrun(const struct purge_log *log);

/* ---- Any process, on any thread. `hash` is that of a URL's key. ---- */

/* Tells the earlier processes of an invalidation, before the response that causes it is sent. */
void purge_log_note_invalidation(struct purge_log *log, uint64_t hash);

/* Whether a later process may have invalidated the URL, so that this one must revalidate it. */
bool purge_log_may_lack_invalidation(const struct purge_log *log, uint64_t hash);

/* ---- The second ---- */

/* purge_log_open() with the rules that it was given, which replace any journal in `directory`. */
struct purge_log *purge_log_inherit(const char *directory, struct error *error);

/* Whether the first process may serve hits, and this one may not. */
bool purge_log_lags(const struct purge_log *log);

void purge_log_take_over(struct purge_log *log);

/* For rules that were forwarded. Waits. */
enum purge_result purge_log_commit(struct purge_log *log, struct slice rules,
				   struct purge_position *position, struct error *error);

/* ---- For the log's own files ---- */

#define PURGE_BOARD_SLOTS 8192

/* Its layout is part of the handover's version. */
struct purge_board {
	_Atomic uint64_t changes;
	_Atomic int64_t usable_until_ms; /* of the process that serves */
	_Atomic uint64_t log,
		sequence; /* the furthest that any process has come in the node's log */
	_Atomic int64_t
		invalidated_us[PURGE_BOARD_SLOTS]; /* the latest, of the URLs that hash there */
};

enum purge_role {
	PURGE_ROLE_OWNER,
	PURGE_ROLE_HEIR, /* it has the rules, but does not serve yet */
	PURGE_ROLE_FROZEN,
	PURGE_ROLE_RETIRED,
};

struct purge_handover {
	_Atomic enum purge_role role;
	struct purge_board *_Atomic board; /* NULL before the first upgrade */
	int board_fd;
	bool was_usable; /* the former process's cache, when it gave the rules */
	_Atomic uint64_t known_changes;
	_Atomic int64_t frozen_us;
	atomic_bool is_behind; /* the board's position, which a failed process may have reported */
	atomic_uint freezes; /* that have ended */
	purge_forwarder *forward; /* under the commit lock */
	void *context;
};

/* What the standing of a log that has a board comes to. */
enum purge_standing purge_handover_standing(const struct purge_log *log, enum purge_standing own);

/* Before a change is acknowledged or reported, and after the standing has changed. */
void purge_handover_note_change(struct purge_log *log);
void purge_handover_note_standing(struct purge_log *log);

/* Once a change is in force, and the link has heard of it. */
void purge_handover_note_position(struct purge_log *log);

void purge_handover_release(struct purge_log *log);
