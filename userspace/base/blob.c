#include "base/blob.h"

#include <stdlib.h>

struct blob *blob_create(size_t size)
{
	struct blob *blob = size < SIZE_MAX / 4 ? malloc(sizeof(*blob) + size) : NULL;

	if (blob)
		blob_init(blob, size, NULL);
	return blob;
}

void blob_drop(struct blob *blob)
{
	if (!blob || !refcount_drop(&blob->references))
		return;
	if (blob->release)
		blob->release(blob);
	else
		free(blob);
}
