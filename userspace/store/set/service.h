/*
 * Putting a loaded disk into service beside the workers, and taking it out again. These run on the
 * disk's member thread, and wait for the disk.
 */
#pragma once

#include "store/store.h"

/* Starts its threads, and has it drop what was replaced from that position of the absence log on.
 */
bool service_enter(struct store_disk *disk, uint64_t held, struct error *error);

/* Every put and forget that began before this has ended when it returns. */
void service_await_changes(struct store *store);

/* Afterwards no lookup finds it, and nothing more is queued for it. */
void service_leave(struct store_disk *disk);

/* Has it write out its queue and checkpoint, and ends its threads. False if it hangs. */
bool service_stop(struct store_disk *disk);
