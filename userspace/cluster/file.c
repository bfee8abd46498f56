#include "cluster/file.h"

#include <errno.h>
#include <fcntl.h>
#include <libgen.h>
#include <limits.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

bool file_write_all(int fd, struct slice bytes)
{
	while (bytes.length) {
		ssize_t count = write(fd, bytes.data, bytes.length);

		if (count < 0 && errno != EINTR)
			return false;
		bytes = slice_skip(bytes, (size_t)MAX(count, 0));
	}
	return true;
}

static bool sync_parent(char *path)
{
	int fd = open(dirname(path), O_RDONLY | O_DIRECTORY | O_CLOEXEC);
	bool synced = fd >= 0 && fsync(fd) == 0;

	if (fd >= 0)
		close(fd);
	return synced;
}

bool file_replace(const char *path, struct slice bytes, mode_t mode, struct error *error)
{
	char draft[PATH_MAX];

	if (snprintf(draft, sizeof(draft), "%s.XXXXXX", path) >= (int)sizeof(draft))
		return error_set(error, "cannot write %s: the path is too long", path);

	int fd = mkostemp(draft, O_CLOEXEC);
	bool moved = fd >= 0 && file_write_all(fd, bytes) && fchmod(fd, mode) == 0 &&
		     fsync(fd) == 0 && rename(draft, path) == 0;
	bool done = (moved && sync_parent(draft)) ||
		    error_set(error, "cannot write %s: %s", path, strerror(errno));

	if (fd >= 0 && !moved)
		unlink(draft);
	if (fd >= 0)
		close(fd);
	return done;
}
