#include "store/set/absence.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/file.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "base/thread.h"

#define FILE_NAME "absent-disks"
#define MAGIC "RINGAWAY"
#define VERSION 1
#define PRESENT UINT64_MAX
#define OUT_OF_REACH (UINT64_MAX - 1)
#define RECENT_KEYS (256 * KIB)
#define PIECE_KEYS 4096
#define SAVE_DELAY_MS 1000

_Static_assert(sizeof(struct absence_header) == 32 + 16 * ABSENCE_MAX_DISKS, "on disk");

static bool reaches(const struct absence_header *header, uint64_t position)
{
	return position <= header->end && header->end - position <= header->capacity;
}

/* With the lock held, after any change to who is missed. */
static void reconsider(struct absence_log *log)
{
	const struct absence_header *header = &log->header;

	log->wanted_until = 0;
	for (const struct absence *disk = header->disks; disk < header->disks + ABSENCE_MAX_DISKS;
	     disk++)
		if (disk->identity && reaches(header, disk->since))
			log->wanted_until =
				MAX(log->wanted_until, disk->since + header->capacity + 1);
	log->is_recording = log->holds || log->wanted_until;
}

static void mark_dirty(struct absence_log *log)
{
	if (!log->is_dirty)
		pthread_cond_signal(&log->work);
	log->is_dirty = true;
}

/* A key that cannot be kept puts every disk that is away out of reach. */
static void lose_keys(struct absence_log *log)
{
	log->header.end += log->header.capacity + 1;
	log->saved_end = log->header.end;
	reconsider(log);
	mark_dirty(log);
}

static bool read_header(struct absence_log *log)
{
	struct absence_header *header = &log->header;

	log->fd = log->path ? open(log->path, O_RDWR | O_CLOEXEC | O_NOFOLLOW) : -1;
	return log->fd >= 0 && pread(log->fd, header, sizeof(*header), 0) == sizeof(*header) &&
	       memcmp(header->magic, MAGIC, sizeof(header->magic)) == 0 &&
	       header->version == VERSION && header->capacity &&
	       header->capacity <= ABSENCE_DEFAULT_KEYS && header->end < INT64_MAX;
}

bool absence_load(struct absence_log *log, const char *directory, uint64_t capacity)
{
	struct absence_header *header = &log->header;

	pthread_mutex_init(&log->file_lock, NULL);
	pthread_mutex_init(&log->lock, NULL);
	pthread_cond_init(&log->work, NULL);
	if (directory && asprintf(&log->path, "%s/" FILE_NAME, directory) < 0)
		log->path = NULL;
	if (!read_header(log)) {
		memset(header, 0, sizeof(*header));
		memcpy(header->magic, MAGIC, sizeof(header->magic));
		header->version = VERSION;
		header->capacity = MIN(capacity ?: ABSENCE_DEFAULT_KEYS, ABSENCE_DEFAULT_KEYS);
	}
	for (size_t i = 0; i < ABSENCE_MAX_DISKS; i++)
		if (header->disks[i].since == PRESENT)
			header->disks[i].since = header->end;
	log->saved_end = header->end;
	reconsider(log);
	log->recent = calloc(RECENT_KEYS, sizeof(*log->recent));
	return log->recent && (log->path || !directory);
}

static off_t offset_of(const struct absence_log *log, uint64_t position)
{
	return (off_t)(sizeof(log->header) +
		       position % log->header.capacity * sizeof(struct key_prefix));
}

/* How many keys from there on lie in a row in the file, up to `end` and `limit`. */
static size_t count_in_a_row(const struct absence_log *log, uint64_t position, uint64_t end,
			     size_t limit)
{
	uint64_t capacity = log->header.capacity;

	return MIN(MIN(end - position, capacity - position % capacity), limit);
}

static void copy_recent(const struct absence_log *log, uint64_t position, struct key_prefix *keys,
			size_t count)
{
	for (size_t i = 0; i < count; i++)
		keys[i] = log->recent[(position + i) % RECENT_KEYS];
}

/* With both locks held; it lets go of `lock` while it writes. */
static void save_keys(struct absence_log *log, uint64_t end)
{
	struct key_prefix keys[PIECE_KEYS];

	while (log->saved_end < end) {
		uint64_t position = log->saved_end;
		size_t count = count_in_a_row(log, position, end, PIECE_KEYS);
		size_t size = count * sizeof(*keys);

		copy_recent(log, position, keys, count);
		pthread_mutex_unlock(&log->lock);

		bool written =
			pwrite(log->fd, keys, size, offset_of(log, position)) == (ssize_t)size;

		pthread_mutex_lock(&log->lock);
		log->saved_end = MAX(log->saved_end, position + count);
		if (!written) {
			log_throttled("cannot write %s, so a disk that is away will return empty; "
				      "free space there",
				      log->path ?: FILE_NAME);
			lose_keys(log);
		}
	}
}

void absence_save(struct absence_log *log)
{
	pthread_mutex_lock(&log->file_lock);
	pthread_mutex_lock(&log->lock);

	struct absence_header header = log->header;
	bool is_due = log->is_dirty, is_needed = log->is_recording;

	log->is_dirty = false;
	if (is_needed)
		save_keys(log, header.end);
	else
		log->saved_end = header.end;
	pthread_mutex_unlock(&log->lock);
	/* The header must never count keys that a power cut could lose. */
	if (is_due && ((is_needed && fdatasync(log->fd)) ||
		       pwrite(log->fd, &header, sizeof(header), 0) != sizeof(header) ||
		       fdatasync(log->fd) || (!is_needed && ftruncate(log->fd, sizeof(header)))))
		log_throttled("cannot write %s: %s; check its file system", log->path ?: FILE_NAME,
			      strerror(errno));
	pthread_mutex_unlock(&log->file_lock);
}

static void *run(void *argument)
{
	struct absence_log *log = argument;
	bool is_last = false;

	while (!is_last) {
		pthread_mutex_lock(&log->lock);
		while (!log->is_dirty && !log->is_stopping)
			pthread_cond_wait(&log->work, &log->lock);
		if (!log->is_stopping && log->header.end - log->saved_end < RECENT_KEYS / 4)
			thread_wait_until(&log->work, &log->lock,
					  clock_monotonic_ms() + SAVE_DELAY_MS);
		is_last = log->is_stopping;
		pthread_mutex_unlock(&log->lock);
		absence_save(log);
	}
	return NULL;
}

/* It goes to the directory's owner, since the node may still be root. */
static int create_file(const char *path)
{
	char *directory = strndup(path, strlen(path) - strlen(FILE_NAME));
	int directory_fd = directory ? open(directory, O_RDONLY | O_DIRECTORY | O_CLOEXEC) : -1;
	int fd = openat(directory_fd, FILE_NAME, O_RDWR | O_CREAT | O_EXCL | O_CLOEXEC, 0600);
	struct stat status;

	if (fd >= 0 &&
	    (fstat(directory_fd, &status) ||
	     (!geteuid() && fchown(fd, status.st_uid, status.st_gid)) || fsync(directory_fd)))
		log_line("cannot prepare %s: %s; check its file system", path, strerror(errno));
	if (directory_fd >= 0)
		close(directory_fd);
	free(directory);
	return fd;
}

bool absence_start(struct absence_log *log, struct error *error)
{
	pthread_mutex_lock(&log->file_lock);
	if (log->fd < 0 && log->path)
		log->fd = create_file(log->path);
	/* The purge journal refuses a directory that is unwritable or another node's, and says so.
	 */
	if (log->fd >= 0 && flock(log->fd, LOCK_EX | LOCK_NB) && errno == EWOULDBLOCK) {
		close(log->fd);
		log->fd = -1;
	}
	if (log->fd < 0)
		log->fd = memfd_create(FILE_NAME, MFD_CLOEXEC);
	pthread_mutex_unlock(&log->file_lock);
	if (log->fd < 0)
		return error_set(error, "cannot make a file in memory: %s", strerror(errno));
	log->has_thread = thread_start(&log->thread, "store-absence", run, log, error);
	return log->has_thread;
}

void absence_stop(struct absence_log *log)
{
	if (!log->has_thread)
		return;
	pthread_mutex_lock(&log->lock);
	log->is_stopping = true;
	pthread_cond_signal(&log->work);
	pthread_mutex_unlock(&log->lock);
	pthread_join(log->thread, NULL);
	log->has_thread = log->is_stopping = false;
	(void)flock(log->fd, LOCK_UN);
}

void absence_release(struct absence_log *log)
{
	if (log->fd >= 0)
		close(log->fd);
	free(log->recent);
	free(log->path);
}

uint64_t absence_hold(struct absence_log *log)
{
	pthread_mutex_lock(&log->lock);

	uint64_t position = log->header.end;

	log->holds++;
	log->is_recording = true;
	pthread_mutex_unlock(&log->lock);
	return position;
}

void absence_let_go(struct absence_log *log)
{
	pthread_mutex_lock(&log->lock);
	log->holds--;
	reconsider(log);
	mark_dirty(log);
	pthread_mutex_unlock(&log->lock);
}

void absence_note_key(struct absence_log *log, struct key_prefix key)
{
	pthread_mutex_lock(&log->lock);

	uint64_t unsaved = log->header.end - log->saved_end;

	if (unsaved == RECENT_KEYS)
		lose_keys(log);
	else
		log->recent[log->header.end++ % RECENT_KEYS] = key;
	if (log->header.end == log->wanted_until)
		reconsider(log);
	if (unsaved == RECENT_KEYS / 4)
		pthread_cond_signal(&log->work);
	mark_dirty(log);
	pthread_mutex_unlock(&log->lock);
}

static struct absence *find(struct absence_log *log, uint64_t identity)
{
	for (size_t i = 0; i < ABSENCE_MAX_DISKS; i++)
		if (log->header.disks[i].identity == identity)
			return &log->header.disks[i];
	return NULL;
}

/* An unused row, or that of the disk that has been away the longest. */
static struct absence *find_room(struct absence_log *log)
{
	struct absence *oldest = log->header.disks;

	for (size_t i = 0; i < ABSENCE_MAX_DISKS; i++)
		if (log->header.disks[i].since < oldest->since)
			oldest = &log->header.disks[i];
	return find(log, 0) ?: oldest;
}

static void set_since(struct absence_log *log, uint64_t identity, const uint64_t *since)
{
	pthread_mutex_lock(&log->lock);
	*(find(log, identity) ?: find_room(log)) = (struct absence){ identity, *since };
	reconsider(log);
	mark_dirty(log);
	pthread_mutex_unlock(&log->lock);
}

void absence_note_departure(struct absence_log *log, uint64_t identity)
{
	set_since(log, identity, &log->header.end);
}

void absence_note_return(struct absence_log *log, uint64_t identity)
{
	set_since(log, identity, &(uint64_t){ PRESENT });
}

void absence_note_loss(struct absence_log *log, uint64_t identity)
{
	set_since(log, identity, &(uint64_t){ OUT_OF_REACH });
}

void absence_note_renewal(struct absence_log *log, uint64_t identity, uint64_t renewed)
{
	pthread_mutex_lock(&log->lock);

	struct absence *disk = find(log, identity);

	if (disk)
		disk->identity = renewed;
	mark_dirty(log);
	pthread_mutex_unlock(&log->lock);
}

uint64_t absence_since(struct absence_log *log, uint64_t identity, uint64_t held)
{
	pthread_mutex_lock(&log->lock);

	const struct absence *disk = find(log, identity);
	uint64_t since = disk && disk->since != PRESENT ? disk->since : held;

	pthread_mutex_unlock(&log->lock);
	return since;
}

bool absence_reaches(struct absence_log *log, uint64_t position)
{
	pthread_mutex_lock(&log->lock);

	bool reached = reaches(&log->header, position);

	pthread_mutex_unlock(&log->lock);
	return reached;
}

uint64_t absence_end(struct absence_log *log)
{
	pthread_mutex_lock(&log->lock);

	uint64_t end = log->header.end;

	pthread_mutex_unlock(&log->lock);
	return end;
}

size_t absence_read(struct absence_log *log, uint64_t position, struct key_prefix *keys,
		    size_t limit)
{
	pthread_mutex_lock(&log->file_lock);
	pthread_mutex_lock(&log->lock);

	bool is_saved = position < log->saved_end;
	size_t count =
		count_in_a_row(log, position, is_saved ? log->saved_end : log->header.end, limit);

	if (!reaches(&log->header, position))
		count = 0;
	if (!is_saved)
		copy_recent(log, position, keys, count);
	pthread_mutex_unlock(&log->lock);

	ssize_t size = (ssize_t)(count * sizeof(*keys));

	if (is_saved && pread(log->fd, keys, (size_t)size, offset_of(log, position)) != size)
		count = 0;
	pthread_mutex_unlock(&log->file_lock);
	return count;
}
