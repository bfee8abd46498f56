/*
 * The one part that stays root when the node does not: a small process that opens root-only files
 * and disks for a reload or a log's reopening, and passes the descriptor back. It reads the
 * configuration by itself and opens nothing that is not named there. For an upgrade it starts the
 * node's own command again. Any thread may call it, and waits for the disk.
 */
#pragma once

#include "node/config.h"

struct opener;

/* Forks, so it belongs before the first thread. */
struct opener *opener_start(const struct config_flags *flags, struct error *error);

/* NULL is ignored. */
void opener_stop(struct opener *opener);

/*
 * Each gives a descriptor, or -1 and errno. The process is asked only if there is one (`opener` may
 * be NULL), and only when permission is denied.
 */
int opener_read(void *opener, const char *path);
int opener_append(struct opener *opener, const char *path);

/* Has it start a launcher (upgrade/launch.h) as root. Gives the line to that, or -1 and errno. */
int opener_launch(struct opener *opener);

/* Always asks, with O_RDWR and any of O_CREAT, O_EXCL and O_DIRECT. It delays no other call. */
int opener_open_store(struct opener *opener, const char *path, int flags);
