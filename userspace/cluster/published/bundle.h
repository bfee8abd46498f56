/*
 * Zones as they travel: a JSON object that has, for each zone's name, its "version", its "settings"
 * as in a file, and "files", the contents of each file that those name. Such a zone cannot make a
 * node read any file of the node's own.
 */
#pragma once

#include <jansson.h>

#include "node/config.h"

/* Reads a file that has only `zones`. NULL and "FILE:LINE: cause" if it is wrong. */
json_t *bundle_pack(const char *file, struct error *error);

/* The document_digest() of one zone's settings, as its file had them; 0 if memory is short. */
uint64_t bundle_digest(json_t *record);

/* The files of unpacked zones, in memory. A zeroed one is ready for use. */
struct bundle_files {
	json_t *descriptors; /* by contents */
};

/*
 * As config_extend(), with each of `zones` whose name `base` does not have. Their certificates and
 * CA files can be opened until bundle_files_release(), which is due after a failure too.
 */
struct config *bundle_unpack(struct config *base, json_t *zones, struct bundle_files *files,
			     struct error *error);

void bundle_files_release(struct bundle_files *files);
