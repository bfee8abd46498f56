/* Bringing an index up to date at a start. */
#pragma once

#include "store/store.h"

/*
 * Loads the newest checkpoint, applies the records written since it began, and sets the heads to go
 * on where they stopped. It writes nothing.
 */
void replay_disk(struct store_disk *disk);
