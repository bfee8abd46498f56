/* The start of a disk: telling what it holds, and making it a store. These wait for the disk. */
#pragma once

#include "store/device.h"
#include "store/format.h"

enum label_kind {
	LABEL_STORE,
	LABEL_BLANK,
	LABEL_FOREIGN,
	LABEL_OTHER_VERSION, /* only the superblock's version means anything */
};

struct label {
	enum label_kind kind;
	struct superblock superblock;
	unsigned valid_copies;
};

bool label_read(struct device *device, struct label *label, struct error *error);

/* True for a whole store of this version; otherwise it says what is there, and the cure. */
bool label_is_usable(const struct label *label, const struct device *device, struct error *error);

/* Writes both copies durably. */
bool label_write(struct device *device, const struct superblock *superblock, struct error *error);

/* Gives the superblock a new identity, which disowns all that the disk holds, and writes it. */
bool label_renew(struct device *device, struct superblock *superblock, struct error *error);

/* Whether a store can be formatted so. An average of 0 stands for the default. */
bool label_allows(uint64_t size_bytes, uint64_t average_bytes, struct error *error);

/* The superblock that formatting with these options would give, without an identity. */
bool label_plan(const struct device *device, const struct store_disk_options *options,
		struct superblock *superblock, struct error *error);

/* Sizes the device for a planned superblock and makes it an empty store. */
bool label_format(struct device *device, struct superblock *superblock, struct error *error);
