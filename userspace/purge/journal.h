/*
 * Purge rules on disk: a header, then checksummed batches. Every call waits for the disk, and one
 * thread at a time may use a journal.
 */
#pragma once

#include "purge/table.h"

/* What a journal amounts to. */
struct purge_history {
	uint8_t identity[PURGE_IDENTITY_BYTES];
	uint64_t sequence;
	struct purge_position position; /* zeroed before the first step */
	struct purge_table *table;
};

/* What is added to a history at once, and what the history then amounts to. */
struct purge_step {
	const struct purge_entry *entries; /* their sequences ascend */
	size_t count; /* at most PURGE_MAX_WAITING */
	uint64_t sequence, floor;
	struct purge_position position;
};

struct purge_journal;

/*
 * `history` comes in empty, with a new identity, and is replaced by the journal's. It stays as it
 * is, and starts a new journal, if there is none or if acknowledged rules may have been lost.
 */
struct purge_journal *purge_journal_open(const char *directory, struct purge_history *history,
					 struct error *error);

/*
 * The same, but `history` replaces whatever journal is there. `former_fd` is the directory of the
 * process that has it so far, or -1. In any other, that happens only once it is confirmed: a copy
 * that a failed upgrade left behind would lack all later purges.
 */
struct purge_journal *purge_journal_adopt(const char *directory, int former_fd,
					  const struct purge_history *history, struct error *error);

/* After a failure, each append tries again. */
bool purge_journal_confirm(struct purge_journal *journal, struct error *error);

/* A descriptor that stays the journal's. */
int purge_journal_directory(const struct purge_journal *journal);

/* Lets another process adopt the directory; and has it hold `history` again once that is gone. */
void purge_journal_unlock(struct purge_journal *journal);
bool purge_journal_retake(struct purge_journal *journal, const struct purge_history *history,
			  struct error *error);

/* A file in memory with the history in the journal's format, or -1; and the history in one. */
int purge_journal_export(const struct purge_history *history);
bool purge_journal_import(int fd, struct purge_history *history, struct error *error);

/* NULL is ignored. */
void purge_journal_close(struct purge_journal *journal);

/* Makes a step durable, all of it or none. */
bool purge_journal_append(struct purge_journal *journal, const struct purge_step *step,
			  struct error *error);

/* Rewrites the file from `history` once it is mostly rules that have retired or been repeated. */
void purge_journal_compact(struct purge_journal *journal, const struct purge_history *history);
