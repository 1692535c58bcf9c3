"""How to call each row of the table in docs/api.md, on two examples of different lengths."""

from tests.models.contract_cases.analyses import ANALYSES
from tests.models.contract_cases.hmms import HMMS
from tests.models.contract_cases.others import OTHERS
from tests.models.contract_cases.partials import PARTIALS
from tests.models.contract_cases.programs import PROGRAMS

CASES = ANALYSES | PROGRAMS | HMMS | PARTIALS | OTHERS
