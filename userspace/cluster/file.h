/* Small files that are written whole. */
#pragma once

#include <sys/types.h>

#include "base/error.h"
#include "base/slice.h"

/* Sets errno if it fails. */
bool file_write_all(int fd, struct slice bytes);

/* After a crash the file is either as it was or complete. Waits for the disk. */
bool file_replace(const char *path, struct slice bytes, mode_t mode, struct error *error);
