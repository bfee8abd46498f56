/*
 * Bounded memory for reads that pass the page cache by. It is in huge pages, which a disk fills
 * with one transfer and the kernel pins in one step. Any thread may call these.
 */
#pragma once

#include "base/blob.h"

struct direct_area;

/* Pages are taken as they are first used. NULL without memory. */
struct direct_area *direct_area_create(size_t size_bytes);

/* Blobs that are still held keep it alive. NULL is ignored. */
void direct_area_drop(struct direct_area *area);

/* A blob whose data is page-aligned, or NULL while the area has no such room. */
struct blob *direct_area_take(struct direct_area *area, size_t size);

/* Shortens a blob from direct_area_take() that is not shared yet. */
void direct_area_trim(struct blob *blob, size_t size);
