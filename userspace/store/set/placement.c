#include "store/set/placement.h"

#include <limits.h>
#include <math.h>
#include <stdlib.h>
#include <xxhash.h>

#include "store/internal.h"

#define WAYS 4
#define MIN_SETS 1024
#define MAX_SETS 65536
#define MEMORY_BYTES_PER_SET (256 * KIB)
/* A run is this share of its disk, between one segment and this length. */
#define RUNS_PER_DISK 1024
#define MAX_RUN_BYTES (128 * MIB)
/* A disk that was passed over makes up for no more than this, or it would draw every new run. */
#define MAX_LAG_RUNS 4

/* Where an affinity or an object is being written. */
struct run {
	struct store_disk *disk; /* NULL if it has not begun */
	uint32_t tag;
	uint32_t left_bytes;
};

/* In order of use. */
struct run_set {
	struct run runs[WAYS];
};

/* A record, and the disks that it may go to. */
struct choice {
	struct placement_table *table;
	const struct store_record *record;
	struct store_disk *disks[STORE_MAX_DISKS];
	size_t count;
};

bool placement_init(struct placement_table *table, uint64_t memory_bytes)
{
	pthread_mutex_init(&table->lock, NULL);
	table->set_count = MIN(MAX(memory_bytes / MEMORY_BYTES_PER_SET, MIN_SETS), MAX_SETS);
	table->sets = calloc(table->set_count, sizeof(*table->sets));
	return table->sets;
}

void placement_release(struct placement_table *table)
{
	free(table->sets);
	table->sets = NULL;
}

/* Between two tiers equally near, the slower is the larger. */
static int tier_distance(enum store_tier tier, enum store_tier wish)
{
	return tier >= wish ? 2 * (int)(tier - wish) : 2 * (int)(wish - tier) + 1;
}

static void list_candidates(struct choice *choice, const struct store *store)
{
	int nearest = INT_MAX;

	choice->count = 0;
	for (size_t i = 0, count = store->disk_count; i < count; i++) {
		struct store_disk *disk = store->disks[i];

		if (!disk_is_serving(disk) ||
		    choice->record->payload.length > disk->superblock.max_payload_bytes)
			continue;

		int distance = tier_distance(disk->tier, choice->record->placement.tier);

		if (distance < nearest) {
			nearest = distance;
			choice->count = 0;
		}
		if (distance == nearest)
			choice->disks[choice->count++] = disk;
	}
}

static bool is_candidate(const struct choice *choice, const struct store_disk *disk)
{
	for (size_t i = 0; i < choice->count; i++)
		if (choice->disks[i] == disk)
			return true;
	return false;
}

/* The run with that name, or a new one in place of the longest unused. Valid until the next call.
 */
static struct run *find_run(const struct choice *choice, uint64_t name)
{
	uint64_t hash = XXH3_64bits_withSeed(&name, sizeof(name), choice->record->placement.tier);
	struct run *runs = choice->table->sets[(hash >> 32) * choice->table->set_count >> 32].runs;
	size_t way = 0;

	while (way < WAYS - 1 && runs[way].tag != (uint32_t)hash)
		way++;

	struct run run = runs[way];

	if (run.tag != (uint32_t)hash || !is_candidate(choice, run.disk))
		run = (struct run){ .tag = (uint32_t)hash };
	memmove(runs + 1, runs, way * sizeof(run));
	runs[0] = run;
	return runs;
}

static void spend(struct run *run, uint64_t bytes)
{
	run->left_bytes -= (uint32_t)MIN(bytes, run->left_bytes);
}

static uint32_t run_bytes(const struct store_disk *disk)
{
	return (uint32_t)MAX(disk->superblock.segment_bytes,
			     MIN(disk->superblock.size_bytes / RUNS_PER_DISK, MAX_RUN_BYTES));
}

/* Takes from each disk its share of what they all were given, which leaves how far it is ahead. */
static void settle_leads(const struct choice *choice)
{
	double given = 0, size = 0;

	for (size_t i = 0; i < choice->count; i++) {
		given += choice->disks[i]->lead_bytes;
		size += (double)choice->disks[i]->superblock.size_bytes;
	}
	for (size_t i = 0; i < choice->count; i++) {
		struct store_disk *disk = choice->disks[i];
		double share = given * (double)disk->superblock.size_bytes / size;

		disk->lead_bytes =
			MAX(disk->lead_bytes - share, -(double)run_bytes(disk) * MAX_LAG_RUNS);
	}
}

static bool has_short_queue(const struct store_disk *disk)
{
	return disk->writer.queued_bytes <=
	       writer_gather_limit(disk) + disk->writer.limit_bytes / 2;
}

static bool has_full_queue(const struct store_disk *disk, const struct store_record *record)
{
	return !has_short_queue(disk) &&
	       disk->writer.queued_bytes + record->blob->size + 2 * PENDING_MIN_RECORD_COST >
		       writer_gather_limit(disk) + disk->writer.limit_bytes;
}

/* Weighted rendezvous hashing. */
static double score_of(const struct store_disk *disk, uint64_t lot)
{
	uint64_t hash = XXH3_64bits_withSeed(&lot, sizeof(lot), disk->placement_seed);

	return (double)disk->superblock.size_bytes / -log(((double)(hash >> 12) + 0.5) * 0x1p-52);
}

/*
 * Draws among the disks that keep up and are not ahead of their share. Always taking the one that
 * is furthest behind would send it all the runs that begin together.
 */
static struct store_disk *draw_disk(const struct choice *choice, uint64_t lot)
{
	struct store_disk *best = NULL;
	int best_rank = -1;
	double best_score = 0;

	settle_leads(choice);
	for (size_t i = 0; i < choice->count; i++) {
		struct store_disk *disk = choice->disks[i];
		int rank = 2 * has_short_queue(disk) + (2 * disk->lead_bytes <= run_bytes(disk));
		double score = rank >= best_rank ? score_of(disk, lot) : 0;

		if (rank > best_rank || score > best_score) {
			best = disk;
			best_rank = rank;
			best_score = score;
		}
	}
	return best;
}

/* Moves a run to another disk if it `is_over`, or if its disk cannot take the record. */
static struct store_disk *follow(const struct choice *choice, struct run *run, bool is_over)
{
	if (!is_over && !has_full_queue(run->disk, choice->record))
		return run->disk;

	/* A first run is drawn by the affinity, so one that was forgotten tends to come back. */
	struct store_disk *disk = draw_disk(choice, run->disk ? ++choice->table->runs_begun
							      : choice->record->placement.affinity);

	/* While every disk is behind, moving would only cut the runs short. */
	if (is_over || has_short_queue(disk)) {
		run->disk = disk;
		run->left_bytes = run_bytes(disk);
	}
	return run->disk;
}

/* For a record that stands alone, or is the first of an object. */
static struct store_disk *join_affinity(const struct choice *choice, struct store_disk *former,
					uint64_t bytes)
{
	if (is_candidate(choice, former) && !has_full_queue(former, choice->record))
		return former;

	struct run *run = find_run(choice, choice->record->placement.affinity);
	struct store_disk *disk = follow(choice, run, !run->left_bytes);

	spend(run, bytes);
	return disk;
}

/* An object begins where its affinity is, and has a whole run there whatever that has left. */
static struct store_disk *join_object(const struct choice *choice, struct store_disk *former)
{
	const struct store_placement *placement = &choice->record->placement;
	size_t bytes = choice->record->payload.length;
	bool length_is_known = placement->object_bytes != UINT64_MAX;
	struct run *run = find_run(choice, placement->object);

	if (!run->disk) {
		struct store_disk *first = join_affinity(
			choice, former, length_is_known ? placement->object_bytes : 0);

		run = find_run(choice, placement->object);
		run->disk = first;
		run->left_bytes = run_bytes(first);
	}

	/* A head or a short tail is not worth a seek of its own. */
	struct store_disk *disk =
		follow(choice, run, !run->left_bytes && bytes >= RECORD_PAGED_MIN_BYTES);

	spend(run, bytes);
	if (!length_is_known)
		spend(find_run(choice, placement->affinity), bytes);
	return disk;
}

struct store_disk *placement_choose(struct store *store, const struct store_record *record,
				    struct store_disk *former)
{
	struct choice choice;

	choice.table = &store->placement;
	choice.record = record;
	list_candidates(&choice, store);
	if (choice.count <= 1)
		return choice.count ? choice.disks[0] : NULL;
	pthread_mutex_lock(&choice.table->lock);

	size_t bytes = record_bytes(record->payload.length);
	struct store_disk *disk = record->placement.object ? join_object(&choice, former)
							   : join_affinity(&choice, former, bytes);

	disk->lead_bytes += (double)bytes;
	pthread_mutex_unlock(&choice.table->lock);
	return disk;
}
