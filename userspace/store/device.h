/* A file, block device or piece of memory, and what the kernel promises about it. */
#pragma once

#include "store/store.h"

/* How pages that sendfile gave to a socket are kept from changing when their place is rewritten. */
enum device_safety {
	DEVICE_DIRECT, /* O_DIRECT is real here: a write drops the old pages from the page cache */
	DEVICE_MEMORY, /* tmpfs: a hole is punched first */
	DEVICE_BUFFERED, /* neither is certain, so no page is ever given to a socket */
};

enum device_access {
	DEVICE_CREATE, /* exclusive; a missing file is made */
	DEVICE_WRITE, /* exclusive */
	DEVICE_READ, /* no other process may have it open for writing */
	DEVICE_PEEK, /* another process may be writing */
};

enum device_read {
	DEVICE_READ_DIRECT, /* whole aligned pages, past the page cache */
	DEVICE_READ_CACHED,
	DEVICE_READ_NOWAIT, /* fails unless it is all in the page cache */
};

struct device {
	const struct device_io *io;
	const char *path; /* NULL for anonymous memory */
	int fd; /* through the page cache, without readahead */
	int direct_fd;
	uint64_t size_bytes;
	enum device_safety safety;
	bool is_block;
	bool created; /* the file did not exist */
	bool is_inherited; /* from the former process of an upgrade, which still reads it */
	bool in_use; /* why device_open() failed */
	uint64_t page_bytes; /* the largest page that may back it */
	dev_t number; /* of the block device that it is, or lies on */
	bool is_overlay;
	bool uses_mincore; /* for want of cachestat */
	char *map; /* all of it, for mincore; NULL if there were no addresses for that */
	size_t map_bytes;
	struct io_uring ring;
	bool has_ring;
	bool is_disconnected;
	bool is_opening; /* one thread has it to itself, and waits for it in the ring */
};

/*
 * Every byte to or from a disk passes through these. Each does all that was asked and returns 0, or
 * returns a negative errno. Any thread may read; one at a time writes, in whole aligned pages.
 */
struct device_io {
	int (*read)(struct device *device, void *bytes, size_t size, uint64_t offset,
		    enum device_read how);
	int (*write)(struct device *device, const void *bytes, size_t size, uint64_t offset);
	int (*sync)(struct device *device);
};

extern const struct device_io device_kernel_io;

/* `path` must outlive the device, and `options` may be NULL. device_close() is due in any case. */
bool device_open(struct device *device, const char *path, enum device_access access,
		 const struct store_options *options, struct error *error);
void device_close(struct device *device);

/* The same with `fd`, which it takes, and which comes with its lock; or as usual for -1. */
bool device_adopt(struct device *device, int fd, const char *path, enum device_access access,
		  const struct store_options *options, struct error *error);

/* Lets go of the disk. The descriptors stay open for whoever still has them, and lead nowhere. */
void device_disconnect(struct device *device);

/* Whether its path names something else by now. It may wait for the file system. */
bool device_is_replaced(const struct device *device);

/* Gives a file exactly that size, and reserves it. A block device must be at least as large. */
bool device_resize(struct device *device, uint64_t size_bytes, struct error *error);

enum store_tier device_tier(const struct device *device);

/* Before a segment is rewritten: cuts its old pages loose where a write would not. 0 or -errno. */
int device_detach_pages(struct device *device, uint64_t offset, uint64_t size);
