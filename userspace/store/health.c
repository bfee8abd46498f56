#include "store/health.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "store/internal.h"

#define QUIET_SPELL_MS 60000

void health_forgive(struct store_disk *disk)
{
	pthread_mutex_lock(&disk->health.lock);
	disk->health.count = 0;
	pthread_mutex_unlock(&disk->health.lock);
}

static bool is_known(struct health *health, struct bad_place place, int64_t now_ms)
{
	bool known = false;

	if (now_ms - health->last_error_ms > QUIET_SPELL_MS)
		health->count = 0;
	for (size_t i = 0; i < health->count; i++)
		known |= place.start < health->places[i].end && health->places[i].start < place.end;
	return known;
}

/* Tells a bad sector from a disk that has stopped working. */
static bool label_is_readable(struct store_disk *disk)
{
	_Alignas(FORMAT_PAGE_BYTES) char page[FORMAT_PAGE_BYTES];
	struct device *device = &disk->device;

	return !device->io->read(device, page, sizeof(page), 0, DEVICE_READ_DIRECT) ||
	       !device->io->read(device, page, sizeof(page), FORMAT_SECOND_COPY_OFFSET,
				 DEVICE_READ_DIRECT);
}

void health_note_error(struct store_disk *disk, struct bad_place place)
{
	struct health *health = &disk->health;
	enum store_disk_state active = STORE_DISK_ACTIVE;
	bool answers = place.end && label_is_readable(disk);
	int64_t now_ms = clock_monotonic_ms();

	pthread_mutex_lock(&health->lock);
	if (!(is_known(health, place, now_ms) && answers) && health->count < HEALTH_MAX_ERRORS) {
		health->places[health->count++] = place;
		health->last_error_ms = now_ms;
	}

	bool is_dying = health->count == HEALTH_MAX_ERRORS;

	pthread_mutex_unlock(&health->lock);
	if (is_dying && atomic_compare_exchange_strong(&disk->state, &active, STORE_DISK_FAILED))
		log_line("store %s: taken out after %d errors; replace it or re-admit it",
			 disk->name, HEALTH_MAX_ERRORS);
}

static bool note_path(const struct store_disk *disk, uint64_t identity, char path[PATH_MAX])
{
	const char *directory = disk->store->options.state_directory;

	return directory && snprintf(path, PATH_MAX, "%s/failed-disk-%016jx", directory,
				     (uintmax_t)identity) < PATH_MAX;
}

bool health_has_failed_before(const struct store_disk *disk)
{
	char path[PATH_MAX];

	return note_path(disk, disk->superblock.identity, path) && access(path, F_OK) == 0;
}

static bool sync_and_close(int fd)
{
	bool synced = fd >= 0 && fsync(fd) == 0;

	if (fd >= 0)
		close(fd);
	return synced;
}

void health_record_failure(const struct store_disk *disk)
{
	char path[PATH_MAX];

	if (!disk->device.path || !note_path(disk, disk->superblock.identity, path))
		return;

	int fd = open(path, O_WRONLY | O_CREAT | O_TRUNC | O_CLOEXEC | O_NOFOLLOW, 0644);

	/* Only its existence counts; the text is for whoever finds it. */
	if (fd >= 0)
		(void)dprintf(fd, "version 1\npath %s\n", disk->name);
	if (!sync_and_close(fd) ||
	    !sync_and_close(open(disk->store->options.state_directory, O_RDONLY | O_CLOEXEC)))
		log_line("store %s: cannot write %s: %s; a restart will try the disk again",
			 disk->name, path, strerror(errno));
}

bool health_empty(struct store_disk *disk, struct error *error)
{
	struct superblock renewed = disk->superblock;
	char path[PATH_MAX];

	if (!label_renew(&disk->device, &renewed, error))
		return false;
	absence_note_renewal(&disk->store->absence, disk->identity, renewed.identity);
	if (note_path(disk, disk->superblock.identity, path))
		(void)unlink(path);
	/* Other threads read the geometry, which stays as it is. */
	disk->identity = disk->superblock.identity = renewed.identity;
	index_clear(&disk->index);
	segments_reset(disk);
	for (size_t ring = 0; ring < ARRAY_LENGTH(disk->heads); ring++)
		disk->heads[ring].segment = SEGMENT_NONE;
	disk->checkpoint = (struct checkpoint){ .began_ms = clock_monotonic_ms() };
	return true;
}

bool health_readmit(struct store_disk *disk)
{
	struct error error;

	if (!health_empty(disk, &error)) {
		log_line("store %s: not re-admitted: %s", disk->name, error.text);
		return false;
	}
	health_forgive(disk);
	disk->state = STORE_DISK_ACTIVE;
	log_line("store %s: re-admitted, empty", disk->name);
	return true;
}
