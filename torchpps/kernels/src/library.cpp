// All kernels, as one unit of compilation. Each is the twin of the tensor op of its name, and must
// round as that does: the same operations in the same order, and no log, exp or sin.
#include "archive.h"
#include "bookkeeping.h"
#include "breeding.h"
#include "lines.h"
#include "mating.h"
#include "moves.h"
#include "projection.h"
#include "replacement.h"
#include "selection.h"
#include "strength.h"
#include "stages.h"
#include "suites.h"
