"""Write the demo's trial to a CSV file.

Broockman (2013) e-mailed 5,593 US state legislators from a Black alias, and randomized whether the sender
lived outside their district. The data come with the package causaldata.
"""

import sys
from pathlib import Path

from causaldata import black_politicians

path = Path(sys.argv[1])
path.parent.mkdir(parents=True, exist_ok=True)
black_politicians.load_pandas().data.to_csv(path, index=False)
