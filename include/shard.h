/*
 * The shard function, for BPF programs and the daemon alike.
 *
 * A request's key is its Host name in lower case and without the port, then its path up to and
 * including the last slash: "Example.COM:80" and "/a/b/c.ts?x=/" give "example.com/a/b/". In a zone
 * that is sharded by URL it has the whole path, without the query. Its slot is the low 16 bits of
 * the key's xxHash64 with seed 0. A program passes a request whose key is longer than
 * SHARD_KEY_MAX_BYTES to the daemon.
 */
#pragma once

#include <linux/types.h>

#define SHARD_SLOTS 65536
#define SHARD_KEY_MAX_BYTES 256

#define SHARD_INLINE static inline __attribute__((always_inline))

#define SHARD_PRIME_1 0x9E3779B185EBCA87ULL
#define SHARD_PRIME_2 0xC2B2AE3D27D4EB4FULL
#define SHARD_PRIME_3 0x165667B19E3779F9ULL
#define SHARD_PRIME_4 0x85EBCA77C2B2AE63ULL
#define SHARD_PRIME_5 0x27D4EB2F165667C5ULL

struct shard_key {
	__u8 bytes[SHARD_KEY_MAX_BYTES]; /* those past `length` may hold anything */
	__u32 length;
};

SHARD_INLINE __u64 shard_rotate(__u64 value, int bits)
{
	return value << bits | value >> (64 - bits);
}

/* The mask changes no offset in use. The barrier keeps it in the code, for the verifier to see. */
SHARD_INLINE const __u8 *shard_at(const struct shard_key *key, __u64 offset, __u64 size)
{
	__asm__ volatile("" : "+r"(offset));
	return key->bytes + (offset & (SHARD_KEY_MAX_BYTES - size));
}

SHARD_INLINE __u64 shard_read_32(const struct shard_key *key, __u64 offset)
{
	const __u8 *at = shard_at(key, offset, 4);

	return at[0] | (__u64)at[1] << 8 | (__u64)at[2] << 16 | (__u64)at[3] << 24;
}

SHARD_INLINE __u64 shard_read_64(const struct shard_key *key, __u64 offset)
{
	return shard_read_32(key, offset) | shard_read_32(key, offset + 4) << 32;
}

SHARD_INLINE __u64 shard_round(__u64 lane, __u64 input)
{
	return shard_rotate(lane + input * SHARD_PRIME_2, 31) * SHARD_PRIME_1;
}

/* Takes in the whole stripes of 32 bytes, of which there is at least one. */
SHARD_INLINE __u64 shard_hash_stripes(const struct shard_key *key, __u64 length)
{
	__u64 lanes[4] = { SHARD_PRIME_1 + SHARD_PRIME_2, SHARD_PRIME_2, 0, -SHARD_PRIME_1 };

	for (__u64 at = 0; at < SHARD_KEY_MAX_BYTES && at + 32 <= length; at += 32)
		for (__u64 i = 0; i < 4; i++)
			lanes[i] = shard_round(lanes[i], shard_read_64(key, at + 8 * i));

	__u64 hash = shard_rotate(lanes[0], 1) + shard_rotate(lanes[1], 7) +
		     shard_rotate(lanes[2], 12) + shard_rotate(lanes[3], 18);

	for (int i = 0; i < 4; i++)
		hash = (hash ^ shard_round(0, lanes[i])) * SHARD_PRIME_1 + SHARD_PRIME_4;
	return hash;
}

SHARD_INLINE __u64 shard_hash(const struct shard_key *key)
{
	__u64 length = key->length;
	__u64 hash = (length >= 32 ? shard_hash_stripes(key, length) : SHARD_PRIME_5) + length;
	__u64 at = length & ~31ULL;

	for (int i = 0; i < 3 && at + 8 <= length; i++, at += 8) {
		hash ^= shard_round(0, shard_read_64(key, at));
		hash = shard_rotate(hash, 27) * SHARD_PRIME_1 + SHARD_PRIME_4;
	}
	if (at + 4 <= length) {
		hash ^= shard_read_32(key, at) * SHARD_PRIME_1;
		hash = shard_rotate(hash, 23) * SHARD_PRIME_2 + SHARD_PRIME_3;
		at += 4;
	}
	for (int i = 0; i < 3 && at < length; i++, at++) {
		hash ^= *shard_at(key, at, 1) * SHARD_PRIME_5;
		hash = shard_rotate(hash, 11) * SHARD_PRIME_1;
	}
	hash = (hash ^ hash >> 33) * SHARD_PRIME_2;
	hash = (hash ^ hash >> 29) * SHARD_PRIME_3;
	return hash ^ hash >> 32;
}

SHARD_INLINE __u16 shard_slot(__u64 hash)
{
	return hash % SHARD_SLOTS;
}
