/*
 * A real store, filled to the capacity of its index with tiny records: memory for each, the time
 * of a lookup, and disk reads. The largest needs 20 GB free in /var/tmp.
 */
#include <stdio.h>
#include <stdlib.h>

#include "base/clock.h"
#include "store/rig.h"

/* A record takes 128 bytes; the rest is for its summary entry, checkpoints and spare segments. */
#define DISK_BYTES_PER_RECORD 200
#define COLD_HITS 500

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

static double lookup_ns(struct rig *rig, uint64_t first, uint64_t count, uint64_t lookups)
{
	int64_t began_us = clock_monotonic_us();
	uint64_t seed = 1;

	for (uint64_t i = 0; i < lookups; i++) {
		struct store_key key = rig_key(first + rig_random(&seed) % count);

		(void)store_contains(rig->store, &key);
	}
	return (double)(clock_monotonic_us() - began_us) * 1000 / (double)lookups;
}

static uint64_t disk_reads(struct rig *rig)
{
	uint64_t reads = 0;

	for (size_t disk = 0; disk < rig->options.disk_count; disk++)
		reads += rig_status(rig, disk).reads;
	return reads;
}

static uint64_t records_held(struct rig *rig)
{
	uint64_t records = 0;

	for (size_t disk = 0; disk < rig->options.disk_count; disk++)
		records += rig_status(rig, disk).records;
	return records;
}

static uint64_t reads_for_misses(struct rig *rig, uint64_t first, uint64_t count)
{
	uint64_t reads = disk_reads(rig);

	(void)rig_count_found(rig, first, count);
	return disk_reads(rig) - reads;
}

/* Writes leave nothing in the page cache, so the first read of a record is cold. */
static double reads_per_cold_hit(struct rig *rig, uint64_t records)
{
	uint64_t reads = disk_reads(rig);
	uint64_t found = 0;

	for (uint64_t i = 0; i < COLD_HITS; i++)
		found += rig_count_found(rig, records / COLD_HITS * i, 1);
	return (double)(disk_reads(rig) - reads) / (double)found;
}

static void measure(uint64_t records, size_t disks, uint64_t lookups)
{
	uint64_t memory_before = own_memory_bytes();
	void *state;

	rig_setup(&state);

	struct rig *rig = state;

	rig->options.io = NULL;
	rig_describe_disks(rig, disks, records / disks * DISK_BYTES_PER_RECORD);
	for (size_t disk = 0; disk < disks; disk++)
		rig->disks[disk].average_record_bytes = DISK_BYTES_PER_RECORD;
	rig_open(rig);
	for (uint64_t i = 0; i < records; i++) {
		rig->placement.affinity = i;
		rig_put(rig, i, 0, RIG_MIN_PAYLOAD_BYTES);
	}
	store_flush(rig->store);

	uint64_t held = records_held(rig);

	printf("| %ju | %zu | %ju | %.1f ", (uintmax_t)records, disks, (uintmax_t)held,
	       (double)(own_memory_bytes() - memory_before) / (double)held);
	printf("| %.0f ", lookup_ns(rig, 0, records, lookups));
	printf("| %.0f ", lookup_ns(rig, records, records, lookups));
	printf("| %.4f%% ",
	       100.0 * (double)reads_for_misses(rig, records, lookups) / (double)lookups);
	printf("| %.2f |\n", reads_per_cold_hit(rig, records));
	(void)fflush(stdout);
	rig_teardown(&state);
}

int main(int argc, char **argv)
{
	bool smoke = argc > 1 && strcmp(argv[1], "--smoke") == 0;
	uint64_t scale = smoke ? 100 : 1;

	puts("\n### The store at scale\n\n"
	     "| records put | disks | held | bytes of RAM each | ns to find one | ns to miss "
	     "| misses that read a disk | reads per cold hit |\n"
	     "|---:|---:|---:|---:|---:|---:|---:|---:|");
	measure(10000000 / scale, 1, 2000000 / scale);
	if (!smoke)
		measure(100000000, 1, 2000000);
	measure(smoke ? 200000 : 4000000, smoke ? 4 : 36, 2000000 / scale);
	return 0;
}
