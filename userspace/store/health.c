#include "store/health.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <stdio.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/log.h"
#include "store/internal.h"

static bool note_path(const struct store_disk *disk, uint64_t identity, char path[PATH_MAX])
{
	const char *directory = disk->store->state_directory;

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
	    !sync_and_close(open(disk->store->state_directory, O_RDONLY | O_CLOEXEC)))
		log_line("store %s: cannot write %s: %s; a restart will try the disk again",
			 disk->name, path, strerror(errno));
}

bool health_readmit(struct store_disk *disk)
{
	struct superblock renewed = disk->superblock;
	struct error error;
	char path[PATH_MAX];

	if (!label_renew(&disk->device, &renewed, &error)) {
		log_line("store %s: not re-admitted: %s", disk->name, error.text);
		return false;
	}
	if (note_path(disk, disk->superblock.identity, path))
		(void)unlink(path);
	/* Other threads read the geometry, which stays as it is. */
	disk->superblock.identity = renewed.identity;
	index_clear(&disk->index);
	segments_reset(disk);
	for (size_t ring = 0; ring < ARRAY_LENGTH(disk->heads); ring++)
		disk->heads[ring].segment = SEGMENT_NONE;
	disk->checkpoint = (struct checkpoint){ .began_ms = clock_monotonic_ms() };
	disk->recent_errors = 0;
	disk->state = STORE_DISK_ACTIVE;
	log_line("store %s: re-admitted, empty", disk->name);
	return true;
}
