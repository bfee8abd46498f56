/*
 * The block list beyond the maps: the node's own entries and the cluster's, and a file of both that
 * brings them back after a reboot. Any thread but a worker may use it, and calls wait for the disk.
 */
#pragma once

#include <jansson.h>

#include "kernel/blocklist.h"

struct block_keeper;

/* Keeps what the maps hold, or fills empty ones from the file. Without `directory` it has none. */
struct block_keeper *block_keeper_open(const struct kernel_xdp *xdp, const char *directory,
				       struct error *error);

/* In an upgrade, both processes have a keeper. The one that goes on rereads the maps with this. */
void block_keeper_refresh(struct block_keeper *keeper);

/* The other one changes nothing once this has returned. */
void block_keeper_retire(struct block_keeper *keeper);

/* NULL is ignored. */
void block_keeper_close(struct block_keeper *keeper);

/*
 * Changes the node's own entries. Returns 0 or an errno as kernel_block() does, and EPERM if the
 * cluster goes on blocking what was lifted. A keeper that has retired gives ESTALE. If a reboot
 * would undo the change, `unsaved` says why.
 */
int block_keeper_change(struct block_keeper *keeper, const struct kernel_network *network,
			bool blocks, struct error *unsaved);

/* Makes the cluster's entries those that `networks` has as keys, in the spelling of the status. */
bool block_keeper_share(struct block_keeper *keeper, json_t *networks);
