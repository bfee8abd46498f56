/*
 * A real store with a full index: memory for each record, the time of a lookup, and disk reads.
 *
 * Its disks have the size that so many records of 32 KiB need, and are sparse memory. Some records
 * are written, so that every buffer is in use; the others are only entered in the index.
 *
 * `--fill PATH COUNT` instead writes tiny records to an existing store and leaves it as kill -9
 * would, for the restart benchmark.
 */
#include <stdio.h>
#include <stdlib.h>
#include <unistd.h>

#include "base/clock.h"
#include "store/internal.h"
#include "store/rig.h"

#define AVERAGE_BYTES (32 * KIB)
#define WRITTEN_PER_DISK 256
#define PREFETCH_RECORDS 16
#define COLD_HITS 500
#define TINY_BYTES 300

static uint64_t own_memory_bytes(void)
{
	char line[256];
	FILE *status = fopen("/proc/self/status", "re");
	uint64_t kib = 0;

	while (status && fgets(line, sizeof(line), status))
		if (slice_starts_with(slice_from_string(line), SLICE("RssAnon:")))
			kib = strtoull(line + strlen("RssAnon:"), NULL, 10);
	if (status)
		(void)fclose(status);
	return kib * KIB;
}

static struct rig *make_rig(void)
{
	void *state;

	rig_setup(&state);
	((struct rig *)state)->options.io = NULL;
	return state;
}

static struct key_prefix prefix_of(uint64_t number)
{
	struct store_key key = rig_key(number);

	return key_prefix_of(&key);
}

/* The disk's writer must be idle. */
static void enter_in_index(struct store_disk *disk, uint64_t first, uint64_t end)
{
	uint64_t places =
		disk->superblock.segment_count * disk->superblock.segment_bytes / AVERAGE_BYTES;

	for (uint64_t number = first; number < end; number++) {
		uint64_t offset = disk->layout.data_offset + number % places * AVERAGE_BYTES;

		index_prefetch(&disk->index, prefix_of(number + PREFETCH_RECORDS));
		index_insert(&disk->index, prefix_of(number),
			     index_entry_make(offset, AVERAGE_BYTES, 0), segment_rank, disk);
	}
}

struct lookups {
	double ns;
	uint64_t matches;
};

static struct lookups look_up(struct rig *rig, uint64_t first, uint64_t count, uint64_t lookups)
{
	int64_t began_us = clock_monotonic_us();
	uint64_t seed = 1;
	uint64_t matches = 0;

	for (uint64_t i = 0; i < lookups; i++) {
		struct store_key key = rig_key(first + rig_random(&seed) % count);

		matches += store_contains(rig->store, &key);
	}
	return (struct lookups){ (double)(clock_monotonic_us() - began_us) * 1000 / (double)lookups,
				 matches };
}

static void measure_index(uint64_t records, size_t disks, uint64_t lookups)
{
	uint64_t memory_before = own_memory_bytes();
	uint64_t written = WRITTEN_PER_DISK * disks;
	uint64_t share = (records - written) / disks;
	uint64_t held = 0;
	struct rig *rig = make_rig();

	rig_describe_disks(rig, disks, records / disks * AVERAGE_BYTES);
	for (size_t disk = 0; disk < disks; disk++) {
		rig->disks[disk].path = NULL;
		rig->disks[disk].average_record_bytes = AVERAGE_BYTES;
	}
	rig_open(rig);
	for (uint64_t i = 0; i < written; i++) {
		rig->placement.affinity = i;
		rig_put(rig, i, 0, AVERAGE_BYTES);
	}
	store_flush(rig->store);
	for (size_t disk = 0; disk < disks; disk++) {
		enter_in_index(rig->store->disks[disk], written + share * disk,
			       written + share * (disk + 1));
		held += rig_status(rig, disk).records;
	}

	uint64_t memory = own_memory_bytes() - memory_before;
	struct lookups present = look_up(rig, 0, records, lookups);
	struct lookups absent = look_up(rig, records, records, lookups);

	/* A miss reads a disk only if an index takes its key for another. */
	printf("| %ju | %zu | %ju | %.1f | %.0f | %.0f | %.4f%% |\n", (uintmax_t)records, disks,
	       (uintmax_t)held, (double)memory / (double)held, present.ns, absent.ns,
	       100.0 * (double)absent.matches / (double)lookups);
	(void)fflush(stdout);
	rig_teardown((void **)&rig);
}

static void measure_reads(uint64_t records, uint64_t misses)
{
	struct rig *rig = make_rig();
	uint64_t found = 0;

	rig_describe_disks(rig, 1, MAX(records * KIB, FORMAT_MIN_DISK_BYTES));
	rig->disks[0].average_record_bytes = KIB;
	rig_open(rig);
	rig_put_range(rig, 0, records, TINY_BYTES);

	uint64_t before = rig_status(rig, 0).reads;

	(void)rig_count_found(rig, records, misses);

	uint64_t between = rig_status(rig, 0).reads;

	for (uint64_t i = 0; i < COLD_HITS; i++) {
		rig_drop_page_cache(rig);
		found += rig_count_found(rig, records / COLD_HITS * i, 1);
	}
	printf("\nWith %ju records written to a file, %ju misses made %ju disk reads, "
	       "and %ju cold hits made %ju.\n",
	       (uintmax_t)records, (uintmax_t)misses, (uintmax_t)(between - before),
	       (uintmax_t)found, (uintmax_t)(rig_status(rig, 0).reads - between));
	rig_teardown((void **)&rig);
}

static void fill(const char *path, uint64_t count)
{
	struct rig rig = { .disks = { { .path = path, .tier = STORE_TIER_SSD } },
			   .options = { .disks = rig.disks, .disk_count = 1 },
			   .sequence = STORE_NO_SEQUENCE };

	rig_open(&rig);
	rig_put_range(&rig, 0, count, TINY_BYTES);
	_exit(0);
}

int main(int argc, char **argv)
{
	uint64_t scale = argc > 1 && strcmp(argv[1], "--smoke") == 0 ? 100 : 1;

	if (argc == 4 && strcmp(argv[1], "--fill") == 0)
		fill(argv[2], strtoull(argv[3], NULL, 10));
	puts("\n### The store at scale\n\n"
	     "| index entries | disks | held | bytes of RAM each | ns to find one | ns to miss "
	     "| misses that need a disk read |\n"
	     "|---:|---:|---:|---:|---:|---:|---:|");
	measure_index(10000000 / scale, 1, 2000000 / scale);
	measure_index(100000000 / scale, 1, 2000000 / scale);
	measure_index(40000000 / scale, 8, 1000000 / scale);
	measure_index(72000000 / scale, 36, 500000 / scale);
	measure_reads(200000 / scale, 1000000 / scale);
	return 0;
}
