#include "base/blob.h"

#include <stdlib.h>

struct blob *blob_create(size_t size)
{
	struct blob *blob = size < SIZE_MAX / 4 ? malloc(sizeof(*blob) + size) : NULL;

	if (blob) {
		refcount_init(&blob->references);
		blob->size = size;
	}
	return blob;
}

void blob_drop(struct blob *blob)
{
	if (blob && refcount_drop(&blob->references))
		free(blob);
}
