#include "purge/handover.h"

#include <errno.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "purge/private.h"
#include "upgrade/inheritance.h"

#define RULES_NAME "purge rules"
#define DIRECTORY_NAME "purge directory"
#define BOARD_NAME "purge board"

/* Takes `fd`. */
static bool map_board(struct purge_handover *handover, int fd, struct error *error)
{
	void *page = MAP_FAILED;

	if (fd >= 0 && ftruncate(fd, sizeof(struct purge_board)) == 0)
		page = mmap(NULL, sizeof(struct purge_board), PROT_READ | PROT_WRITE, MAP_SHARED,
			    fd, 0);
	if (page == MAP_FAILED) {
		error_format(error, "cannot share the state of purges: %s", strerror(errno));
		if (fd >= 0)
			close(fd);
		return false;
	}
	handover->board_fd = fd;
	handover->board = page;
	return true;
}

void purge_handover_release(struct purge_log *log)
{
	if (!log->handover.board)
		return;
	munmap(log->handover.board, sizeof(struct purge_board));
	close(log->handover.board_fd);
}

static bool has_missed_purges(const struct purge_handover *handover)
{
	return handover->board->changes != handover->known_changes;
}

bool purge_log_is_outrun(const struct purge_log *log)
{
	const struct purge_handover *handover = &log->handover;

	/* In this order, since a thaw finds out that it is behind before it changes the role. */
	return (handover->role >= PURGE_ROLE_FROZEN && has_missed_purges(handover)) ||
	       handover->is_behind;
}

void purge_log_note_invalidation(struct purge_log *log, uint64_t hash)
{
	struct purge_board *board = log->handover.board;

	if (!board)
		return;

	_Atomic int64_t *slot = &board->invalidated_us[hash % PURGE_BOARD_SLOTS];
	int64_t now_us = clock_monotonic_us(), noted_us = *slot;

	while (noted_us < now_us && !atomic_compare_exchange_weak(slot, &noted_us, now_us))
		continue;
}

bool purge_log_may_lack_invalidation(const struct purge_log *log, uint64_t hash)
{
	const struct purge_handover *handover = &log->handover;

	return handover->role >= PURGE_ROLE_FROZEN &&
	       handover->board->invalidated_us[hash % PURGE_BOARD_SLOTS] >= handover->frozen_us;
}

enum purge_standing purge_handover_standing(const struct purge_log *log, enum purge_standing own)
{
	const struct purge_handover *handover = &log->handover;

	if (own != PURGE_CATCHING_UP && purge_log_is_outrun(log))
		return PURGE_REVALIDATING;
	if (handover->role != PURGE_ROLE_RETIRED)
		return own;
	return clock_monotonic_ms() < handover->board->usable_until_ms ? PURGE_CURRENT
								       : PURGE_REVALIDATING;
}

/* With the writer's lock. An heir that follows another log leaves the place in this one noted. */
static void advance_board(struct purge_log *log)
{
	const struct purge_position *own = &log->history.position;
	struct purge_board *board = log->handover.board;

	if (own->log == board->log ? own->sequence < board->sequence
				   : log->handover.role == PURGE_ROLE_HEIR)
		return;
	board->log = own->log;
	board->sequence = own->sequence;
}

static void compare_positions(struct purge_log *log)
{
	const struct purge_position *own = &log->history.position;
	const struct purge_board *board = log->handover.board;

	log->handover.is_behind = own->log == board->log && own->sequence < board->sequence;
}

void purge_handover_note_change(struct purge_log *log)
{
	if (!log->handover.board)
		return;
	log->handover.board->changes++;
	advance_board(log);
}

void purge_handover_note_position(struct purge_log *log)
{
	if (log->handover.board)
		compare_positions(log);
}

void purge_handover_note_standing(struct purge_log *log)
{
	if (log->handover.board && log->handover.role == PURGE_ROLE_OWNER)
		log->handover.board->usable_until_ms =
			log->current_until_ms == INT64_MAX ? INT64_MAX : log->usable_until_ms;
}

bool purge_log_give(struct purge_log *log, int channel, struct error *error)
{
	struct purge_handover *handover = &log->handover;

	if (handover->role != PURGE_ROLE_OWNER)
		return error_set(error, "the new process asked for the purges twice");
	if (!handover->board &&
	    !map_board(handover, memfd_create("ringside-purges", MFD_CLOEXEC), error))
		return false;
	pthread_mutex_lock(&log->commit_lock);
	pthread_mutex_lock(&log->writer_lock);
	purge_handover_note_standing(log);
	advance_board(log);
	handover->known_changes = handover->board->changes;
	handover->frozen_us = clock_monotonic_us();
	handover->role = PURGE_ROLE_FROZEN;
	if (log->journal)
		purge_journal_unlock(log->journal);

	int rules = purge_journal_export(&log->history);
	bool given =
		inheritance_give(channel, RULES_NAME, rules, error) &&
		inheritance_give(channel, BOARD_NAME, handover->board_fd, error) &&
		(!log->journal || inheritance_give(channel, DIRECTORY_NAME,
						   purge_journal_directory(log->journal), error));

	if (rules >= 0)
		close(rules);
	return given;
}

static void end_freeze(struct purge_log *log, enum purge_role role)
{
	log->handover.freezes++;
	log->handover.role = role;
	pthread_mutex_unlock(&log->writer_lock);
	pthread_mutex_unlock(&log->commit_lock);
}

/* All that the other process can have added came from a feed, which will bring it here too. */
void purge_log_thaw(struct purge_log *log)
{
	struct error error;

	if (log->handover.role != PURGE_ROLE_FROZEN)
		return;
	if (has_missed_purges(&log->handover) && log->link && log->link->append)
		purge_log_vouch(log, 1, 1);
	compare_positions(log);
	if (log->journal && !purge_journal_retake(log->journal, &log->history, &error))
		log_line("purges will fail until a restart: %s", error.text);
	end_freeze(log, PURGE_ROLE_OWNER);
}

void purge_log_let_go(struct purge_log *log, purge_forwarder *forward, void *context)
{
	assert(log->handover.role == PURGE_ROLE_FROZEN);
	log->handover.forward = forward;
	log->handover.context = context;
	purge_journal_close(log->journal);
	log->journal = NULL;
	end_freeze(log, PURGE_ROLE_RETIRED);
}

struct purge_log *purge_log_inherit(const char *directory, struct error *error)
{
	int rules = inheritance_take(RULES_NAME);
	struct purge_log *log = NULL;

	if (rules < 0) {
		error_format(error, "the running node has not handed over its purges");
		return NULL;
	}

	int former_directory = inheritance_take(DIRECTORY_NAME);

	log = purge_log_import(directory, former_directory, rules, error);
	close(rules);
	if (former_directory >= 0)
		close(former_directory);
	if (!log)
		return NULL;
	log->handover.role = PURGE_ROLE_HEIR;
	if (!map_board(&log->handover, inheritance_take(BOARD_NAME), error)) {
		purge_log_close(log);
		return NULL;
	}
	pthread_mutex_lock(&log->writer_lock);
	compare_positions(log);
	pthread_mutex_unlock(&log->writer_lock);
	log->handover.was_usable = clock_monotonic_ms() < log->handover.board->usable_until_ms;
	return log;
}

bool purge_log_lags(const struct purge_log *log)
{
	enum purge_standing standing = purge_log_standing(log);

	return standing != PURGE_CURRENT && standing != PURGE_STALE && log->handover.was_usable;
}

void purge_log_take_over(struct purge_log *log)
{
	struct error error;

	pthread_mutex_lock(&log->writer_lock);
	if (log->journal && !purge_journal_confirm(log->journal, &error))
		log_line("%s", error.text);
	log->handover.role = PURGE_ROLE_OWNER;
	pthread_mutex_unlock(&log->writer_lock);
	purge_handover_note_standing(log);
}
