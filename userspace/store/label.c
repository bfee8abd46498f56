#include "store/label.h"

#include <errno.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "base/random.h"

/* Reading all of a large disk would take hours; every known format marks one of its ends. */
#define BLANK_WHOLE_BYTES (256 * MIB)
#define BLANK_END_BYTES (8 * MIB)
#define BLANK_SAMPLES 128

/* It ends the first sector of every MBR and GPT disk. */
#define BOOT_SIGNATURE "\x55\xaa"
#define BOOT_SIGNATURE_OFFSET 510

/* Small disks get a generous index whatever their tier, since it costs little. */
#define SMALL_DISK_AVERAGE_RECORD_BYTES (2 * KIB)
#define SMALL_DISK_MAX_RECORDS 4000000

static bool is_zero(const char *bytes, size_t size)
{
	return !size || (!bytes[0] && memcmp(bytes, bytes + 1, size - 1) == 0);
}

/* 1 if the range holds only zeroes, 0 if not, or -errno. */
static int range_is_blank(struct device *device, char *buffer, uint64_t offset, uint64_t end)
{
	while (offset < end) {
		size_t size = MIN(end - offset, FORMAT_LABEL_BYTES);
		int result = device->io->read(device, buffer, size, offset, DEVICE_READ_CACHED);

		if (result || !is_zero(buffer, size))
			return result;
		offset += size;
	}
	return 1;
}

/* The same for a file, skipping its holes; it gives up after BLANK_WHOLE_BYTES of zeroes. */
static int extents_are_blank(struct device *device, char *buffer)
{
	uint64_t allowance = BLANK_WHOLE_BYTES;
	off_t start = 0;
	int result = 1;

	while (result == 1 && allowance && (start = lseek(device->fd, start, SEEK_DATA)) >= 0) {
		off_t end = lseek(device->fd, start, SEEK_HOLE);

		if (end <= start)
			return -EIO;

		uint64_t size = MIN((uint64_t)(end - start), allowance);

		result = range_is_blank(device, buffer, (uint64_t)start, (uint64_t)start + size);
		allowance -= size;
		start = end;
	}
	return result;
}

static int is_blank(struct device *device, char *buffer)
{
	uint64_t size = device->size_bytes;
	int result;

	if (size <= BLANK_WHOLE_BYTES)
		return device->is_block ? range_is_blank(device, buffer, 0, size)
					: extents_are_blank(device, buffer);
	result = device->is_block ? range_is_blank(device, buffer, 0, BLANK_END_BYTES)
				  : extents_are_blank(device, buffer);
	if (result == 1)
		result = range_is_blank(device, buffer, size - BLANK_END_BYTES, size);
	for (uint64_t i = 1; result == 1 && i < BLANK_SAMPLES; i++) {
		uint64_t offset = align_down(size / BLANK_SAMPLES * i, FORMAT_PAGE_BYTES);

		result = range_is_blank(device, buffer, offset, offset + FORMAT_LABEL_BYTES);
	}
	return result;
}

static bool has_magic(const struct superblock *copy)
{
	return memcmp(copy->magic, FORMAT_MAGIC, sizeof(copy->magic)) == 0;
}

static bool is_current(const struct superblock *copy)
{
	return has_magic(copy) && copy->version == FORMAT_VERSION && superblock_is_valid(copy);
}

/* A copy that cannot be read is a damaged copy. */
static struct superblock read_copy(struct device *device, char *buffer, uint64_t offset)
{
	struct superblock copy = { 0 };

	if (device->size_bytes >= offset + FORMAT_PAGE_BYTES &&
	    !device->io->read(device, buffer, FORMAT_PAGE_BYTES, offset, DEVICE_READ_DIRECT))
		memcpy(&copy, buffer, sizeof(copy));
	return copy;
}

/*
 * Like range_is_blank(), for the label around its superblocks. What was made over a store may spare
 * either copy: a partitioner keeps the first as boot code, and RAID starts after it.
 */
static int surroundings_are_blank(struct device *device, char *buffer)
{
	if (!device->io->read(device, buffer, FORMAT_PAGE_BYTES, 0, DEVICE_READ_DIRECT) &&
	    memcmp(buffer + BOOT_SIGNATURE_OFFSET, BOOT_SIGNATURE, strlen(BOOT_SIGNATURE)) == 0)
		return 0;
	return range_is_blank(device, buffer, FORMAT_PAGE_BYTES, FORMAT_SECOND_COPY_OFFSET);
}

static int classify(struct device *device, char *buffer, struct label *label)
{
	struct superblock first = read_copy(device, buffer, 0);
	struct superblock second = read_copy(device, buffer, FORMAT_SECOND_COPY_OFFSET);
	int result;

	*label = (struct label){ .kind = LABEL_STORE, .superblock = first, .valid_copies = 1 };
	if (is_current(&first)) {
		label->valid_copies += memcmp(&first, &second, sizeof(first)) == 0;
		if (surroundings_are_blank(device, buffer) == 0)
			label->kind = LABEL_FOREIGN;
		return 0;
	}
	if (!has_magic(&first) || (first.version == FORMAT_VERSION && has_magic(&second)))
		label->superblock = second;
	if (has_magic(&label->superblock) && label->superblock.version != FORMAT_VERSION) {
		label->kind = LABEL_OTHER_VERSION;
		return 0;
	}
	if (is_current(&second)) {
		result = surroundings_are_blank(device, buffer);
		label->kind = result == 1 ? LABEL_STORE : LABEL_FOREIGN;
	} else {
		result = is_blank(device, buffer);
		label->kind = result == 1 ? LABEL_BLANK : LABEL_FOREIGN;
	}
	return MIN(result, 0);
}

bool label_read(struct device *device, struct label *label, struct error *error)
{
	char *buffer = aligned_alloc(FORMAT_PAGE_BYTES, FORMAT_LABEL_BYTES);
	int result = buffer ? classify(device, buffer, label) : -ENOMEM;

	free(buffer);
	return !result || error_set(error, "cannot read it: %s; check the disk", strerror(-result));
}

bool label_is_usable(const struct label *label, const struct device *device, struct error *error)
{
	switch (label->kind) {
	case LABEL_BLANK:
		return error_set(error,
				 "it is blank; make it a store with `ringside store format`");
	case LABEL_FOREIGN:
		return error_set(error, "it holds something other than a Ringside store; choose "
					"another path, or erase it with --overwrite-store");
	case LABEL_OTHER_VERSION:
		return error_set(error,
				 "it has format version %u and this program knows only %u; run the "
				 "Ringside that made it, or erase it with --overwrite-store",
				 label->superblock.version, FORMAT_VERSION);
	case LABEL_STORE:
		break;
	}
	return label->superblock.size_bytes <= device->size_bytes ||
	       error_set(error,
			 "it was cut from %ju to %ju KiB; restore it, or erase it with "
			 "--overwrite-store",
			 (uintmax_t)(label->superblock.size_bytes / KIB),
			 (uintmax_t)(device->size_bytes / KIB));
}

bool label_write(struct device *device, const struct superblock *superblock, struct error *error)
{
	char *buffer = aligned_alloc(FORMAT_PAGE_BYTES, FORMAT_LABEL_BYTES);
	int result = -ENOMEM;

	if (buffer) {
		memset(buffer, 0, FORMAT_LABEL_BYTES);
		memcpy(buffer, superblock, sizeof(*superblock));
		memcpy(buffer + FORMAT_SECOND_COPY_OFFSET, superblock, sizeof(*superblock));
		result = device->io->write(device, buffer, FORMAT_LABEL_BYTES, 0);
	}
	if (!result)
		result = device->io->sync(device);
	free(buffer);
	return !result ||
	       error_set(error, "cannot write it: %s; check the disk", strerror(-result));
}

bool label_renew(struct device *device, struct superblock *superblock, struct error *error)
{
	superblock->identity = random_u64();
	superblock->created_ms = (uint64_t)clock_wall_ms();
	superblock_seal(superblock);
	return label_write(device, superblock, error);
}

static uint64_t default_records(uint64_t size_bytes, enum store_tier tier)
{
	static const uint64_t average_bytes[] = {
		[STORE_TIER_RAM] = 8 * KIB,
		[STORE_TIER_SSD] = 32 * KIB,
		[STORE_TIER_HDD] = 256 * KIB,
	};

	return MAX(size_bytes / average_bytes[tier],
		   MIN(size_bytes / SMALL_DISK_AVERAGE_RECORD_BYTES, SMALL_DISK_MAX_RECORDS));
}

bool label_allows(uint64_t size_bytes, uint64_t average_bytes, struct error *error)
{
	if (size_bytes < FORMAT_MIN_DISK_BYTES || size_bytes > FORMAT_MAX_DISK_BYTES)
		return error_set(error, "a store cannot have %ju bytes; give a size from 4M to 64T",
				 (uintmax_t)size_bytes);
	if (average_bytes && average_bytes < FORMAT_MIN_AVERAGE_RECORD_BYTES)
		return error_set(
			error, "no record is as small as %ju bytes; give an average of %d or more",
			(uintmax_t)average_bytes, FORMAT_MIN_AVERAGE_RECORD_BYTES);
	return true;
}

bool label_plan(const struct device *device, const struct store_disk_options *options,
		struct superblock *superblock, struct error *error)
{
	uint64_t size_bytes = options->size_bytes ? options->size_bytes : device->size_bytes;
	uint64_t average_bytes = options->average_record_bytes;
	enum store_tier tier =
		options->tier == STORE_TIER_DETECT ? device_tier(device) : options->tier;

	if (!size_bytes)
		return error_set(error, "it is empty and has no size; give one, as in PATH:4G");
	if (!label_allows(size_bytes, average_bytes, error))
		return false;
	size_bytes = align_down(size_bytes, FORMAT_PAGE_BYTES);
	*superblock =
		superblock_plan(size_bytes, average_bytes ? size_bytes / average_bytes
							  : default_records(size_bytes, tier));
	return true;
}

bool label_format(struct device *device, struct superblock *superblock, struct error *error)
{
	return device_resize(device, superblock->size_bytes, error) &&
	       label_renew(device, superblock, error);
}
