#include "purge/journal.h"

#include <endian.h>
#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>
#include <xxhash.h>

#include "base/log.h"
#include "base/metrics.h"

#define JOURNAL_NAME "purge.journal"
#define TRIAL_NAME JOURNAL_NAME ".upgrade"
#define NEW_NAME JOURNAL_NAME ".new"
#define DAMAGED_NAME JOURNAL_NAME ".damaged"
#define LOCK_NAME "purge.lock"

#define MAGIC "RSPURGES"
#define FORMAT_VERSION 1

/* The header is rewritten in place, so it shares its block with nothing. */
#define FIRST_BATCH_OFFSET 4096
#define COMPACTION_SLACK_BYTES (256 * KIB)

METRIC_GAUGE(journal_bytes, "ringside_purge_journal_bytes", "", "Size of the purge journal.");
METRIC_COUNTER(commits, "ringside_purge_journal_commits_total", "",
	       "Batches of purges that were written and synced.");
METRIC_COUNTER(resets, "ringside_purge_journal_resets_total", "",
	       "Damaged purge journals, each of which emptied the cache.");

/* Numbers are little-endian. Every version of the format starts with this header. */
struct disk_header {
	uint64_t checksum; /* of what follows it */
	char magic[8];
	uint64_t version;
	uint8_t identity[PURGE_IDENTITY_BYTES];

	/*
	 * The file was synced up to here. A bad batch before this point is damage; one after it is
	 * a write that a crash cut short, and that nobody was told of.
	 */
	uint64_t synced_bytes;
};

struct disk_entry {
	uint64_t hash, sequence;
	uint32_t stem;
	uint8_t tail_bytes, kind, soft, reserved;
};

struct disk_batch {
	uint64_t checksum; /* of what follows it, seeded by its offset and the identity */
	uint64_t count;
	uint64_t sequence, floor; /* of the whole history, once this batch is applied */
	struct purge_position position; /* likewise */
	struct disk_entry entries[];
};

static_assert(sizeof(struct disk_header) == 48 && sizeof(struct disk_entry) == 24 &&
		      sizeof(struct disk_batch) == 64,
	      "the disk format has no padding");

struct journal_file {
	int fd;
	uint64_t end;
};

struct purge_journal {
	char *directory;
	int directory_fd, lock_fd;
	struct journal_file file;
	bool name_is_synced;
	enum {
		NAME_FINAL,
		NAME_TRIAL, /* a copy that no start may find, for the upgrade can still fail */
		NAME_DUE, /* it still has that name, and is to get the final one */
	} naming;
	uint8_t identity[PURGE_IDENTITY_BYTES];
	uint64_t reported_bytes;
	uint64_t retry_at_bytes; /* after a compaction has failed */
	struct disk_batch *batch; /* with room for PURGE_MAX_WAITING entries */
};

static size_t batch_bytes(uint64_t count)
{
	return sizeof(struct disk_batch) + count * sizeof(struct disk_entry);
}

static uint64_t checksum(const void *block, size_t size, uint64_t seed)
{
	return htole64(XXH3_64bits_withSeed((const char *)block + sizeof(uint64_t),
					    size - sizeof(uint64_t), seed));
}

static uint64_t batch_checksum(const struct purge_journal *journal, uint64_t offset)
{
	return checksum(journal->batch, batch_bytes(le64toh(journal->batch->count)),
			XXH3_64bits_withSeed(journal->identity, PURGE_IDENTITY_BYTES, offset));
}

static void report_size(struct purge_journal *journal, uint64_t bytes)
{
	metric_add(&journal_bytes, (int64_t)bytes - (int64_t)journal->reported_bytes);
	journal->reported_bytes = bytes;
}

static bool write_all(int fd, const void *data, size_t size, uint64_t offset)
{
	for (size_t done = 0; done < size;) {
		ssize_t written =
			pwrite(fd, (const char *)data + done, size - done, (off_t)(offset + done));

		if (written < 0 && errno != EINTR)
			return false;
		done += (size_t)MAX(written, 0);
	}
	return true;
}

static bool write_header(const struct purge_journal *journal, const struct journal_file *file)
{
	struct disk_header header = {
		.magic = MAGIC,
		.version = htole64(FORMAT_VERSION),
		.synced_bytes = htole64(file->end),
	};

	memcpy(header.identity, journal->identity, PURGE_IDENTITY_BYTES);
	header.checksum = checksum(&header, sizeof(header), 0);
	return write_all(file->fd, &header, sizeof(header), 0);
}

static struct disk_entry encode_entry(const struct purge_entry *entry)
{
	return (struct disk_entry){
		.hash = htole64(entry->hash),
		.sequence = htole64(entry->sequence),
		.stem = htole32(entry->stem),
		.tail_bytes = entry->tail_bytes,
		.kind = entry->kind,
		.soft = entry->soft,
	};
}

static struct purge_entry decode_entry(const struct disk_entry *entry)
{
	return (struct purge_entry){
		.hash = le64toh(entry->hash),
		.sequence = le64toh(entry->sequence),
		.stem = le32toh(entry->stem),
		.tail_bytes = entry->tail_bytes,
		.kind = entry->kind,
		.soft = entry->soft,
	};
}

/* To the disk's byte order, or back. */
static struct purge_position convert_position(const struct purge_position *position)
{
	return (struct purge_position){ htole64(position->log), htole64(position->sequence),
					htole64(position->mark), htole64(position->scope) };
}

/* Writes a step, whose entries are in the journal's batch already, at the end of `file`. */
static bool write_batch(struct purge_journal *journal, struct journal_file *file,
			const struct purge_step *step)
{
	size_t count = step->count;

	*journal->batch = (struct disk_batch){
		.count = htole64(count),
		.sequence = htole64(step->sequence),
		.floor = htole64(step->floor),
		.position = convert_position(&step->position),
	};
	journal->batch->checksum = batch_checksum(journal, file->end);
	if (!write_all(file->fd, journal->batch, batch_bytes(count), file->end))
		return false;
	file->end += batch_bytes(count);
	return true;
}

static bool write_history(struct purge_journal *journal, struct journal_file *file,
			  const struct purge_history *history)
{
	struct purge_step step = { .sequence = history->sequence,
				   .floor = purge_table_floor(history->table),
				   .position = history->position };
	struct purge_entry entry;
	size_t cursor = 0;

	do {
		for (step.count = 0; step.count < PURGE_MAX_WAITING &&
				     purge_table_next(history->table, &cursor, &entry);)
			journal->batch->entries[step.count++] = encode_entry(&entry);
		if (!write_batch(journal, file, &step))
			return false;
	} while (step.count == PURGE_MAX_WAITING);
	return write_header(journal, file) && fdatasync(file->fd) == 0;
}

static bool sync_name(struct purge_journal *journal)
{
	if (journal->naming == NAME_DUE) {
		if (renameat(journal->directory_fd, TRIAL_NAME, journal->directory_fd,
			     JOURNAL_NAME) != 0)
			return false;
		journal->naming = NAME_FINAL;
		journal->name_is_synced = false;
	}
	if (!journal->name_is_synced)
		journal->name_is_synced = fsync(journal->directory_fd) == 0;
	return journal->name_is_synced;
}

static void close_if_open(int fd)
{
	if (fd >= 0)
		close(fd);
}

/* Replaces the file in one step, so that a crash leaves either the old one or the new. */
static bool rewrite(struct purge_journal *journal, const struct purge_history *history)
{
	int directory = journal->directory_fd;

	unlinkat(directory, NEW_NAME, 0);

	struct journal_file file = {
		.fd = openat(directory, NEW_NAME, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600),
		.end = FIRST_BATCH_OFFSET,
	};

	if (file.fd < 0 || !write_history(journal, &file, history) ||
	    renameat(directory, NEW_NAME, directory,
		     journal->naming == NAME_FINAL ? JOURNAL_NAME : TRIAL_NAME) != 0) {
		int cause = errno;

		close_if_open(file.fd);
		unlinkat(directory, NEW_NAME, 0);
		errno = cause;
		return false;
	}
	close_if_open(journal->file.fd);
	journal->file = file;
	journal->name_is_synced = false;
	report_size(journal, file.end);
	return sync_name(journal);
}

static bool fail(const struct purge_journal *journal, const char *verb, struct error *error)
{
	return error_set(error, "cannot %s the purge journal in %s: %s%s", verb, journal->directory,
			 strerror(errno),
			 errno == ENOSPC || errno == EDQUOT ? "; free some space there" : "");
}

bool purge_journal_append(struct purge_journal *journal, const struct purge_step *step,
			  struct error *error)
{
	struct journal_file file = journal->file;

	assert(step->count <= PURGE_MAX_WAITING);
	for (size_t i = 0; i < step->count; i++)
		journal->batch->entries[i] = encode_entry(&step->entries[i]);
	if (!sync_name(journal) || !write_batch(journal, &file, step) || fdatasync(file.fd) != 0) {
		/* What was written is overwritten by the next batch, or dropped as a torn tail. */
		return fail(journal, "write", error);
	}
	journal->file = file;

	/* It may lag without harm, so it reaches the disk with the next batch or by write-back. */
	write_header(journal, &file);
	metric_add(&commits, 1);
	report_size(journal, file.end);
	return true;
}

void purge_journal_compact(struct purge_journal *journal, const struct purge_history *history)
{
	uint64_t live_bytes = batch_bytes(purge_table_count(history->table));

	/* Purges that come one at a time each have a batch of their own, which is not waste yet. */
	if (journal->file.end <
	    MAX(4 * live_bytes + COMPACTION_SLACK_BYTES, journal->retry_at_bytes))
		return;
	journal->retry_at_bytes = 0;
	if (rewrite(journal, history))
		return;
	journal->retry_at_bytes = journal->file.end + COMPACTION_SLACK_BYTES;
	log_line("cannot compact the purge journal in %s: %s", journal->directory, strerror(errno));
}

enum outcome {
	OUTCOME_GOOD,
	OUTCOME_BAD, /* the bytes are missing or are not what was written */
	OUTCOME_NEWER, /* a later format */
	OUTCOME_ERROR, /* see errno */
};

static enum outcome read_all(int fd, void *data, size_t size, uint64_t offset)
{
	for (size_t done = 0; done < size;) {
		ssize_t count = pread(fd, (char *)data + done, size - done, (off_t)(offset + done));

		if (count <= 0)
			return count && errno != EIO ? OUTCOME_ERROR : OUTCOME_BAD;
		done += (size_t)count;
	}
	return OUTCOME_GOOD;
}

static enum outcome read_header(struct purge_journal *journal, uint64_t *synced_bytes)
{
	struct disk_header header;
	enum outcome outcome = read_all(journal->file.fd, &header, sizeof(header), 0);

	if (outcome != OUTCOME_GOOD)
		return outcome;
	if (header.checksum != checksum(&header, sizeof(header), 0) ||
	    memcmp(header.magic, MAGIC, sizeof(header.magic)) != 0)
		return OUTCOME_BAD;
	memcpy(journal->identity, header.identity, PURGE_IDENTITY_BYTES);
	*synced_bytes = le64toh(header.synced_bytes);
	return le64toh(header.version) == FORMAT_VERSION ? OUTCOME_GOOD : OUTCOME_NEWER;
}

static enum outcome read_batch(struct purge_journal *journal)
{
	struct disk_batch *batch = journal->batch;
	const struct journal_file *file = &journal->file;
	enum outcome outcome = read_all(file->fd, batch, sizeof(*batch), file->end);

	if (outcome != OUTCOME_GOOD)
		return outcome;

	uint64_t count = le64toh(batch->count);

	if (count > PURGE_MAX_WAITING || le64toh(batch->floor) > le64toh(batch->sequence))
		return OUTCOME_BAD;
	outcome = read_all(file->fd, batch->entries, count * sizeof(struct disk_entry),
			   file->end + sizeof(*batch));
	if (outcome != OUTCOME_GOOD)
		return outcome;
	for (size_t i = 0; i < count; i++) {
		struct purge_entry entry = decode_entry(&batch->entries[i]);

		if (!purge_entry_is_valid(&entry) || entry.sequence > le64toh(batch->sequence))
			return OUTCOME_BAD;
	}
	return batch->checksum == batch_checksum(journal, file->end) ? OUTCOME_GOOD : OUTCOME_BAD;
}

/* Drops what has retired and makes room. */
static bool rebuild(struct purge_history *history, uint64_t floor, size_t room)
{
	struct purge_table *table = purge_table_create(history->table, floor, room);

	if (!table)
		return false;
	purge_table_destroy(history->table);
	history->table = table;
	return true;
}

static enum outcome replay_batches(struct purge_journal *journal, struct purge_history *history)
{
	const struct disk_batch *batch = journal->batch;
	enum outcome outcome;
	uint64_t floor = 0;

	while ((outcome = read_batch(journal)) == OUTCOME_GOOD) {
		uint64_t count = le64toh(batch->count);

		floor = MAX(floor, le64toh(batch->floor));
		history->sequence = MAX(history->sequence, le64toh(batch->sequence));
		history->position = convert_position(&batch->position);
		if ((!history->table || purge_table_room(history->table) < count) &&
		    !rebuild(history, floor, count))
			return OUTCOME_ERROR;
		for (size_t i = 0; i < count; i++) {
			struct purge_entry entry = decode_entry(&batch->entries[i]);

			purge_table_add(history->table, &entry);
		}
		journal->file.end += batch_bytes(count);
	}
	return outcome == OUTCOME_BAD && rebuild(history, floor, 0) ? OUTCOME_GOOD : OUTCOME_ERROR;
}

static enum outcome replay(struct purge_journal *journal, struct purge_history *history)
{
	struct purge_history found = { 0 };
	uint64_t synced_bytes = 0;
	enum outcome outcome = read_header(journal, &synced_bytes);

	journal->file.end = FIRST_BATCH_OFFSET;
	if (outcome == OUTCOME_GOOD)
		outcome = replay_batches(journal, &found);
	if (outcome == OUTCOME_GOOD && journal->file.end < synced_bytes)
		outcome = OUTCOME_BAD;
	if (outcome != OUTCOME_GOOD) {
		purge_table_destroy(found.table);
		return outcome;
	}
	memcpy(found.identity, journal->identity, PURGE_IDENTITY_BYTES);
	purge_table_destroy(history->table);
	*history = found;
	return OUTCOME_GOOD;
}

static bool start_anew(struct purge_journal *journal, const struct purge_history *history,
		       struct error *error)
{
	memcpy(journal->identity, history->identity, PURGE_IDENTITY_BYTES);
	return rewrite(journal, history) || fail(journal, "create", error);
}

/* What was replayed may be only in the page cache, and its sequences are about to be used. */
static bool resume(struct purge_journal *journal, struct error *error)
{
	const struct journal_file *file = &journal->file;

	if (ftruncate(file->fd, (off_t)file->end) != 0 || fdatasync(file->fd) != 0 ||
	    !sync_name(journal))
		return fail(journal, "sync", error);
	write_header(journal, file);
	report_size(journal, file->end);
	return true;
}

static bool load(struct purge_journal *journal, struct purge_history *history, struct error *error)
{
	int directory = journal->directory_fd;

	journal->file.fd = openat(directory, JOURNAL_NAME, O_RDWR | O_NOFOLLOW | O_CLOEXEC);
	if (journal->file.fd < 0)
		return errno == ENOENT ? start_anew(journal, history, error)
				       : fail(journal, "open", error);
	switch (replay(journal, history)) {
	case OUTCOME_GOOD:
		return resume(journal, error);
	case OUTCOME_BAD:
		log_line("the purge journal in %s is damaged, so everything that was cached counts "
			 "as purged; the file is kept as " DAMAGED_NAME,
			 journal->directory);
		metric_add(&resets, 1);
		renameat(directory, JOURNAL_NAME, directory, DAMAGED_NAME);
		return start_anew(journal, history, error);
	case OUTCOME_NEWER:
		return error_set(error,
				 "%s/" JOURNAL_NAME " was written by a newer Ringside; run that "
				 "version, or delete the file to start with an empty cache",
				 journal->directory);
	default:
		return fail(journal, "read", error);
	}
}

/* The lock is on a file of its own because compaction replaces the journal. */
static bool lock_directory(struct purge_journal *journal, struct error *error)
{
	if (mkdir(journal->directory, 0700) != 0 && errno != EEXIST)
		return fail(journal, "create", error);
	journal->directory_fd = open(journal->directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	if (journal->directory_fd >= 0)
		journal->lock_fd = openat(journal->directory_fd, LOCK_NAME,
					  O_RDWR | O_CREAT | O_NOFOLLOW | O_CLOEXEC, 0600);
	if (journal->lock_fd < 0)
		return fail(journal, "open", error);
	if (flock(journal->lock_fd, LOCK_EX | LOCK_NB) == 0)
		return true;
	if (errno != EWOULDBLOCK)
		return fail(journal, "lock", error);
	return error_set(error,
			 "the purge journal in %s is in use by another process; stop it, or give "
			 "this one a state directory of its own",
			 journal->directory);
}

static struct purge_journal *create(const char *directory, struct error *error)
{
	struct purge_journal *journal = calloc(1, sizeof(*journal));

	if (journal) {
		journal->directory_fd = journal->lock_fd = journal->file.fd = -1;
		journal->directory = strdup(directory);
		journal->batch = malloc(batch_bytes(PURGE_MAX_WAITING));
	}
	if (journal && journal->directory && journal->batch)
		return journal;
	error_format(error, "out of memory for the purge journal");
	purge_journal_close(journal);
	return NULL;
}

struct purge_journal *purge_journal_open(const char *directory, struct purge_history *history,
					 struct error *error)
{
	struct purge_journal *journal = create(directory, error);

	if (journal && lock_directory(journal, error) && load(journal, history, error))
		return journal;
	purge_journal_close(journal);
	return NULL;
}

static bool is_same_file(int a, int b)
{
	struct stat first, second;

	return fstat(a, &first) == 0 && fstat(b, &second) == 0 && first.st_dev == second.st_dev &&
	       first.st_ino == second.st_ino;
}

struct purge_journal *purge_journal_adopt(const char *directory, int former_fd,
					  const struct purge_history *history, struct error *error)
{
	struct purge_journal *journal = create(directory, error);

	if (journal && lock_directory(journal, error)) {
		journal->naming =
			is_same_file(journal->directory_fd, former_fd) ? NAME_FINAL : NAME_TRIAL;
		if (start_anew(journal, history, error))
			return journal;
	}
	purge_journal_close(journal);
	return NULL;
}

bool purge_journal_confirm(struct purge_journal *journal, struct error *error)
{
	if (journal->naming == NAME_TRIAL)
		journal->naming = NAME_DUE;
	return sync_name(journal) || fail(journal, "name", error);
}

int purge_journal_directory(const struct purge_journal *journal)
{
	return journal->directory_fd;
}

void purge_journal_unlock(struct purge_journal *journal)
{
	(void)flock(journal->lock_fd, LOCK_UN);
}

bool purge_journal_retake(struct purge_journal *journal, const struct purge_history *history,
			  struct error *error)
{
	struct stat named, held;

	if (flock(journal->lock_fd, LOCK_EX | LOCK_NB) == 0 &&
	    ((fstatat(journal->directory_fd, JOURNAL_NAME, &named, 0) == 0 &&
	      fstat(journal->file.fd, &held) == 0 && named.st_ino == held.st_ino) ||
	     rewrite(journal, history)))
		return true;
	(void)fail(journal, "take back", error);
	/* The file may have lost its name, so nothing that is added to it would be durable. */
	close_if_open(journal->file.fd);
	journal->file.fd = -1;
	return false;
}

int purge_journal_export(const struct purge_history *history)
{
	struct purge_journal *journal = create("", &(struct error){ 0 });
	struct journal_file file = { memfd_create(JOURNAL_NAME, MFD_CLOEXEC), FIRST_BATCH_OFFSET };

	if (journal)
		memcpy(journal->identity, history->identity, PURGE_IDENTITY_BYTES);
	if (!journal || !write_history(journal, &file, history)) {
		close_if_open(file.fd);
		file.fd = -1;
	}
	purge_journal_close(journal);
	return file.fd;
}

bool purge_journal_import(int fd, struct purge_history *history, struct error *error)
{
	struct purge_journal *journal = create("", error);

	if (!journal)
		return false;
	journal->file.fd = fd;

	enum outcome outcome = replay(journal, history);

	journal->file.fd = -1;
	purge_journal_close(journal);
	return outcome == OUTCOME_GOOD ||
	       error_set(error, "cannot read the purges of the running node: %s",
			 outcome == OUTCOME_ERROR ? strerror(errno) : "their format is unknown");
}

void purge_journal_close(struct purge_journal *journal)
{
	if (!journal)
		return;
	report_size(journal, 0);
	close_if_open(journal->file.fd);
	close_if_open(journal->lock_fd);
	close_if_open(journal->directory_fd);
	free(journal->batch);
	free(journal->directory);
	free(journal);
}
